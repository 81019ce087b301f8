// Choices and indices that differ from one problem of a group to the next.
//
// V is a register with a lane for each problem, or a plain number for a lone one. Indices are kept
// as floating-point numbers, so that their comparisons select among numbers of the same width. No
// function here branches on a lane: the lanes of a group follow no pattern that could be predicted.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "simd.h"

namespace jaxqp::slots {
namespace {

template <typename R>
struct Members {
  using T = typename R::T;
  using V = typename R::V;  // Never a template's argument, which would lose its loose alignment.
  static constexpr int kLanes = R::kCount;
  using Integer = std::conditional_t<sizeof(T) == 8, std::int64_t, std::int32_t>;
  // All ones or all zeros in each lane; for a lone problem, 1 or 0.
  using Mask = std::conditional_t<kLanes == 1, Integer, decltype(V{} < V{})>;

  template <typename To, typename From>
  static To Cast(From from) {
    To to;
    __builtin_memcpy(&to, &from, sizeof to);
    return to;
  }
  static V All(T value) { return V{} + value; }
  static T& Lane(V& v, int lane) { return ((T*)&v)[lane]; }

  static bool Any(Mask mask) { return Fold<kLanes / 2>(mask, [](Mask a, Mask b) { return a | b; }); }
  static Index Most(V v) { return Fold<kLanes / 2>(v, [](V a, V b) { return a > b ? a : b; }); }
  static Index Fewest(V v) { return -Most(-v); }

  // Between indices as numbers and as integers, for those that are not negative. Adding `kShift`
  // leaves an index in the last bits.
  static Mask AsInteger(V index) { return Cast<Mask>(index + kShift) - Cast<Integer>(kShift); }
  static V AsNumber(Mask index) { return Cast<V>(Mask(index + Cast<Integer>(kShift))) - kShift; }

  // Each lane's own entry of an array, and the other way.
  static V Get(const V* array, V index) {
    const Mask places = AsInteger(index);
    if constexpr (kLanes == 1) return array[places];
    else return GetLanes(array, places, std::make_index_sequence<kLanes>{});
  }
  static void Put(V* array, V index, V value, Mask wanted) {
    const Mask places = AsInteger(index);
    if constexpr (kLanes == 1) {
      if (wanted) array[places] = value;
    } else {
      T unwanted;
      for (int lane = 0; lane < kLanes; ++lane)
        *(wanted[lane] ? (T*)(array + places[lane]) + lane : &unwanted) = value[lane];
    }
  }

 private:
  static constexpr T kShift = sizeof(T) == 8 ? 0x1p52 : 0x1p23;

  template <std::size_t... kLane>
  static V GetLanes(const V* array, Mask places, std::index_sequence<kLane...>) {
    return V{((const T*)(array + places[kLane]))[kLane]...};
  }
  template <int kApart, typename W, std::size_t... kLane>
  static W Swapped(W w, std::index_sequence<kLane...>) {
    return W{w[kLane ^ kApart]...};
  }
  template <int kApart, typename W, typename Join>
  static auto Fold(W w, Join join) {
    if constexpr (kLanes == 1) return w;
    else if constexpr (kApart == 0) return w[0] + 0;
    else return Fold<kApart / 2>(W(join(w, Swapped<kApart>(w, std::make_index_sequence<kLanes>{}))), join);
  }
};

}  // namespace
}  // namespace jaxqp::slots
