import io
import os
import subprocess
import sys

import numpy as np
import pytest

import saf_cli
from saf_cli.flow.callbacks import Trace
from saf_cli.render.plots import trace_csv, trace_plot


@pytest.fixture(scope="module")
def result():
    stripes = np.arange(24) // 8 * np.ones((16, 1)) + np.random.default_rng(0).normal(0, 0.1, (16, 24))
    return saf_cli.segment(stripes, c=3, neigh=3, preset="paper")


def test_the_table_runs_from_the_barycentre_to_a_labeling(result):
    table = np.genfromtxt(io.StringIO(trace_csv(result.trace)), delimiter=",", names=True)
    assert table.dtype.names == ("step", "entropy", "trace_b", "share_1", "share_2", "share_3")
    assert table["step"].tolist() == list(range(result.steps + 1))
    assert table[0].tolist()[1:3] == pytest.approx((1, 1), abs=0.01)
    assert table[-1].tolist()[1:] == pytest.approx((0, 3, 1 / 3, 1 / 3, 1 / 3), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_plots_show_their_trace_even_of_one_state(result):
    long, short = trace_plot(result.trace), trace_plot(Trace(np.ones((1, 1)), np.zeros(1), np.ones(1)))
    assert (long.dtype, long.shape[-1], long.shape) == (np.uint8, 3, short.shape)
    assert (long != short).any()


def test_plotting_is_silent_without_a_writable_home(tmp_path):
    (tmp_path / "file").touch()  # nobody can make a folder below a file
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    code = "from saf_cli.render.plots import *\nwith new_figure(30, 20) as figure: print(pixels(figure).shape)"
    environment = kept | {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("(20, 30, 3)", "")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
