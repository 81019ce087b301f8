"""Factorizations of Gondzio and Sobral's method and of Mehrotra's, beside the published ones.

    python benchmarks/quasi_newton.py [published] [netlib] [qap] [maros_meszaros] [--updates]

published has the problems of their Tables 4 and 5 that are in the data. The others are whole
folders, less the problems above --most variables or rows. Each cell is factorizations/iterations.
The first four columns stand for HOPDM, qnHOPDM, HOPDM-mc and qnHOPDM-mc: "-mc" has five centrality
correctors on Newton steps, and quasi-Newton steps always have them. --updates adds U1 and U3 to
the paper's U2. Our counts include the factorizations of the start and of the crossovers.
"""

import jax
import seed_problems

import jaxqp

# HOPDM, qnHOPDM, HOPDM-mc and qnHOPDM-mc.
PUBLISHED = {
    "qap8": (12, 5, 9, 4),
    "qap12": (20, 12, 14, 9),
    "qap15": (15, 9, 13, 12),
    "cont-101": (11, 5, 9, 5),
    "cont-200": (9, 5, 9, 12),
    "dualc8": (121, 5, 61, 23),
    "hs35": (8, 3, 7, 3),
    "tame": (5, 2, 5, 2),
}
FOLDERS = {"netlib": "netlib/feasible", "qap": "netlib/qap", "maros_meszaros": "maros_meszaros"}
METHODS = {
    "Mehrotra": jaxqp.Mehrotra(),
    "published": jaxqp.QuasiNewton.published(),
    "Mehrotra-mc": jaxqp.Mehrotra(correctors=5),
    "published-mc": jaxqp.QuasiNewton.published(correctors=5),
    "defaults": jaxqp.QuasiNewton(),
}


def main():
    parser = seed_problems.parser(__doc__)
    parser.add_argument("sets", nargs="*", default=["published", "netlib"])
    parser.add_argument("--most", type=int, default=1000, metavar="SIZE")
    parser.add_argument("--updates", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    methods = dict(METHODS)
    if arguments.updates:
        methods |= {u: jaxqp.QuasiNewton.published(update=u) for u in ("U1", "U3")}
    for chosen in arguments.sets:
        if chosen == "published":
            print("\nIn brackets: HOPDM, qnHOPDM, HOPDM-mc and qnHOPDM-mc")
            problems = seed_problems.named(arguments, PUBLISHED)
        else:
            print(f"\n{chosen}; published: fewer factorizations on 237 of 242, QAP aside")
            problems = seed_problems.folder(arguments, FOLDERS[chosen], arguments.most)
            problems = seed_problems.in_few_shapes(problems)
        seed_problems.compare_counts(problems, methods, PUBLISHED)


if __name__ == "__main__":
    main()
