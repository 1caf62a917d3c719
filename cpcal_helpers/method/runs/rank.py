"""What mpiexec runs: it reports its communicator, then starts an engine if given its options.

The engine is a child because every mpiexec ends all ranks when one of them is killed. This way
an engine that runs out of memory is seen by mpiexec as a rank that finished.
"""

import socket
import subprocess
import sys
import time

REPORT = "cpcal rank:"
_STAGGER_SECONDS = 0.02  # Between ranks, so that hundreds do not register in the same instant.


def _main(engine_options: list[str]) -> None:
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    size = MPI.COMM_WORLD.size
    MPI.Finalize()  # Engines talk to the controller only.
    sys.stdout.write(f"{REPORT} {rank} of {size} on {socket.gethostname()}\n")
    sys.stdout.flush()
    if engine_options:
        time.sleep(rank * _STAGGER_SECONDS)
        engine = [sys.executable, "-P", "-m", "ipyparallel.engine", *engine_options]
        status = subprocess.call(engine, stdin=subprocess.DEVNULL)
        print(f"The engine of rank {rank} ended with status {status}.", flush=True)


if __name__ == "__main__":
    _main(sys.argv[1:])
