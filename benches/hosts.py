"""A fit across two hosts, which are network namespaces of this machine. One rank is killed, and the job resumes.

It needs root, iproute2, Open MPI and a build with `--features mpi`.
"""

import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from timing import COMMAND, SCRATCH, settings
from workloads import Workload

NETWORK = "192.0.2"
HOSTS = [f"{NETWORK}.1", f"{NETWORK}.2"]
# What mpirun calls in place of ssh. Each host has a name of its own, so that the ranks share no memory.
AGENT = """#!/bin/sh
host=$1; shift
exec ip netns exec "driftfield-$host" unshare --uts sh -c "hostname host-${host##*.}; $*"
"""


def ip(line: str) -> str:
    return subprocess.run(["ip", *line.split()], check=True, capture_output=True, text=True).stdout


@contextmanager
def network() -> Iterator[None]:
    """Two namespaces that are linked to each other and to nothing else."""
    first, second = names = [f"driftfield-{host}" for host in HOSTS]
    try:
        for name in names:
            ip(f"netns add {name}")
        ip(f"link add eth0 netns {first} type veth peer name eth0 netns {second}")
        for name, host in zip(names, HOSTS, strict=True):
            ip(f"-n {name} address add {host}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def start(agent: Path, job: list[object]) -> subprocess.Popen[str]:
    options = f"--mca plm_rsh_agent {agent} --mca pml ob1 --mca btl self,tcp --bind-to none --host {','.join(HOSTS)}"
    words = [agent, HOSTS[0], "mpirun --allow-run-as-root", options, COMMAND, *job, "--threads 1 --json"]
    return subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def rank_on(host: str) -> int:
    processes = ip(f"netns pids driftfield-{host}").split()
    (rank,) = (int(pid) for pid in processes if Path(f"/proc/{pid}/exe").resolve() == COMMAND.resolve())
    return rank


def hosts() -> None:
    case = Workload(20, 24, 500, fitted=True, published=False).write(SCRATCH / "hosts")
    agent, checkpoint, model = case / "agent", case / "progress.json", case / "model.json"
    agent.write_text(AGENT)
    agent.chmod(0o755)
    fit = ["fit", case / "data.csv", "--config", case / "model.toml", *settings({"solver.engine": "matrix-free"})]
    kept = [*fit, "--checkpoint", checkpoint, "--out", model]
    checkpoint.unlink(missing_ok=True)
    model.unlink(missing_ok=True)
    with network():
        began = time.perf_counter()
        whole = json.loads(start(agent, fit).communicate()[0])
        seconds = time.perf_counter() - began
        print(f"  a whole fit: {seconds:.3g} s, log-likelihood {whole['loglik']:.2f}")

        job = start(agent, kept)
        time.sleep(seconds / 2)
        while not checkpoint.exists() and job.poll() is None:
            time.sleep(0.05)
        os.kill(rank_on(HOSTS[1]), signal.SIGKILL)
        killed = time.perf_counter()
        errors = job.communicate(timeout=60)[1]
        print(f"  rank 1 killed: status {job.returncode} after {time.perf_counter() - killed:.1f} s\n{errors}")
        assert job.returncode != 0 and "rank 1" in errors and not model.exists()

        resumed = json.loads(start(agent, kept).communicate()[0])
        print(f"  resumed: log-likelihood {resumed['loglik']:.2f}")
        print(f"  evaluations: {resumed['evaluations']}, against {whole['evaluations']} from the start")
        assert any("resumed" in note for note in resumed["notes"]) and model.exists()
        assert abs(resumed["loglik"] - whole["loglik"]) < 3 * whole["loglik_se"] + 0.1
