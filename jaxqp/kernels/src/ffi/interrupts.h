// Lets Ctrl-C end the solves that are running. kernels/interrupts.py explains how.
#pragma once

#include "kernel.h"

namespace jaxqp {

// The number of the first interrupt that ends a call, counting from 1. All calls in one `run` of an
// XLA program get the same, so a loop of short solves ends as one long solve does.
Index FirstInterrupt(Index run);

}  // namespace jaxqp
