"""Run `dfbm sample` on SLURM jobs, which are replaced as they expire.

Every argument that is not listed here goes to `dfbm sample`. The partition, the account and other
site settings come from dask's configuration, under jobqueue.slurm.
"""

import argparse
import os
import shutil
import subprocess
import sys
from typing import NoReturn

import dask
from dask.utils import parse_bytes
from dask_jobqueue.slurm import SLURMCluster
from distributed import Security

import dfbm.cli


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--jobs", type=int, required=True, help="jobs at a time, each with one worker")
    add("--cores", type=int, required=True, help="threads of each worker")
    add("--memory", type=parse_bytes, required=True, help="for each job, such as 16GB")
    add("--walltime", type=int, required=True, metavar="MINUTES", help="of each job")
    add("--lifetime", type=float, metavar="MINUTES", help="of each worker; unset: 0.85 × walltime")
    add("--interface", help="the network between this machine and the nodes, such as ib0")
    options, rest = parser.parse_known_args()
    if options.lifetime is None:
        options.lifetime = 0.85 * options.walltime
    for name in ("jobs", "cores", "memory", "walltime", "lifetime"):
        if not getattr(options, name) > 0:
            parser.error(f"--{name} must be positive")
    if options.lifetime > 0.9 * options.walltime:
        parser.error("--lifetime must be at most 0.9 × --walltime, so that workers leave in time")
    return options, rest


def make_cluster(options: argparse.Namespace, security: Security) -> SLURMCluster:
    site, seconds = dask.config.get("jobqueue.slurm"), 60 * options.lifetime
    return SLURMCluster(
        job_name="dfbm",
        cores=options.cores,
        memory=f"{options.memory}B",
        walltime=str(options.walltime),
        interface=options.interface,
        # dask replaces a job only if it has one process. The samplers release the GIL.
        processes=1,
        nanny=False,  # it would restart a worker with a lifetime that outlasts the job
        security=security,
        shared_temp_directory=site["shared-temp-directory"] or os.getcwd(),
        log_directory=site["log-directory"] or "dfbm-logs",
        scheduler_options={"dashboard_address": "127.0.0.1:0", **site["scheduler-options"]},
        job_script_prologue=[
            *site["job-script-prologue"],
            "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
        ],
        worker_extra_args=[
            *site["worker-extra-args"],
            f"--lifetime={seconds}s",
            f"--lifetime-stagger={0.05 * seconds}s",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ],
    )


def refuse(message: str) -> NoReturn:
    print("dfbm:", " ".join(message.split()), file=sys.stderr)
    sys.exit(2)


def main() -> None:
    options, rest = parse()
    # The plan comes first, so that a mistake in the arguments costs no job.
    only_plan = "--dry-run" in rest
    plan = [sys.executable, "-m", "dfbm", "sample", *rest, "--dry-run"]
    status = subprocess.run(plan, stdout=sys.stdout if only_plan else sys.stderr).returncode
    if status or only_plan:
        sys.exit(status)
    if not shutil.which("sbatch"):
        refuse("sbatch is not on the PATH: run this on a SLURM login node")

    # Whoever can reach a scheduler can run code as its owner, so each run has a key of its own.
    security = Security.temporary()
    tls = security.get_tls_config_for_role("client")
    client = {"ca-file": tls["ca_file"], "client.cert": tls["cert"], "client.key": tls["key"]}
    dask.config.set({f"distributed.comm.tls.{name}": value for name, value in client.items()})
    with make_cluster(options, security) as cluster:
        # dask would submit a job that SLURM refuses again and again.
        trial = subprocess.run(
            ["sbatch", "--test-only"], input=cluster.job_script(), text=True, capture_output=True
        )
        if trial.returncode:
            refuse(f"SLURM refuses the job: {trial.stderr}")
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        sys.argv[1:] = ["sample", *rest, "--scheduler", cluster.scheduler_address]
        dfbm.cli.main()


if __name__ == "__main__":
    main()
