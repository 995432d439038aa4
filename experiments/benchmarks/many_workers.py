"""How a search of BSM1 gains from workers: predicted for up to 64 cores, and measured on two workers of Dask."""

from contextlib import closing
from dataclasses import replace

from threadpoolctl import threadpool_limits

from experiments import bsm1
from experiments.benchmarks.scaling import Searching, message_time, predicted
from experiments.tables import print_table
from sdc.parallel.pool import Pool
from sdc.parallel.workers import Workers, open_workers
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.codesign.preparation import allowed_budget, prepare, survey
from sdc.studies.codesign.scoring import pieces_worth
from sdc.studies.session import Session

#: Those of the default budget, and enough for four descents side by side.
CANDIDATES = 360, 1000
ON_DASK = 120


def on_dask(searching: Searching, count: int) -> float:
    """The seconds of a short search on so many workers of this machine, once they have loaded their kernels."""
    from distributed import LocalCluster

    with (
        LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        closing(open_workers(None, cluster.scheduler_address, print)) as workers,
    ):
        searching.seconds(workers, candidates=8)
        return searching.seconds(workers, candidates=ON_DASK)


def search_by_index() -> Searching:
    """With the integration and the runs that the study would choose."""
    study = bsm1.study()
    session = Session()
    surveyed = survey(study._cases, study._space, study.search, None, session)
    prepared = prepare(surveyed, allowed_budget(surveyed.work, surveyed.demand, session), session)
    runs = prepared.plan.search_runs
    scorer = index_scorer(prepared.cases, prepared.engines, 0, runs)
    return Searching(study, replace(scorer, most_pieces=pieces_worth(prepared.works[0], runs)), rough=True)


def main() -> None:
    searching = search_by_index()
    rows = []
    with threadpool_limits(1), closing(Workers(Pool(2))) as pool:
        message = message_time(pool)
        for candidates in CANDIDATES:
            gains = predicted(searching, message, candidates)[2]
            label = f"{candidates:,} candidates: predicted gain on 2, 4, 8, 16, 32 and 64 cores"
            rows.append((label, ", ".join(f"{gain:.1f}" for gain in gains)))
    rows.append(("two workers of Dask, against one", f"{on_dask(searching, 1) / on_dask(searching, 2):.2f} × as fast"))
    print_table(["measure", "figure"], rows)


if __name__ == "__main__":
    main()
