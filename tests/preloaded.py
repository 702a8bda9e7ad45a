"""Runs `saf` and Python code in forks of a process that has done the imports, which take most of a short run.

Each run still has a process of its own, with its caller's folder, environment and streams.
"""

import contextlib
import json
import os
import socket
import sys

MODULES = [
    *(f"saf_cli.jobs.{job}" for job in ("batch", "find_communities", "learn_dictionary", "comparing")),
    *("saf_cli.cli", "saf_cli.api.fit_predict", "imageio.v3", "matplotlib.figure", "networkx", "scipy.ndimage"),
]


def call(address, *command):
    """Have the server run `saf ARGUMENT...` or `python CODE`, and return the exit status."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        socket.send_fds(connection, [b"\n"], [0, 1, 2])
        connection.sendall(json.dumps([command, os.getcwd(), dict(os.environ)]).encode())  # noqa: PTH109
        connection.shutdown(socket.SHUT_WR)
        return connection.recv(1)[0]


def serve(descriptor):
    """Returns only in a fork, with the command to run there."""
    import gc

    for module in MODULES:
        __import__(module)
    gc.freeze()
    listener = socket.socket(fileno=int(descriptor))
    while True:
        connection = listener.accept()[0]
        if not os.fork():
            break
        connection.close()
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:  # reap the runs that have ended
                pass
    streams = socket.recv_fds(connection, 1, 3)[1]
    command, folder, environment = json.load(connection.makefile())
    if child := os.fork():
        connection.sendall(bytes([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) % 256]))
        os._exit(0)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    return command


def run(program, *arguments):
    from importlib.metadata import entry_points

    sys.argv = [program, *arguments]
    if program == "saf":
        entry_points(group="console_scripts")["saf"].load()()
    else:
        exec(arguments[0], {"__name__": "__main__"})


if __name__ == "__main__":
    sys.exit(run(*serve(sys.argv[2])) if sys.argv[1] == "serve" else call(*sys.argv[2:]))
