"""In Python, messages name arguments. The command's messages name flags."""

import logging
import pickle
from pathlib import Path

import numpy as np
import pytest

import saf_cli
from saf_cli import SafError, cli
from saf_cli.messages import as_command, flag

IMAGE = np.kron([[40, 200]], np.ones((12, 6))).astype(np.uint8)
STROKES = np.where(IMAGE > 100, 2, 1) * np.eye(12, dtype=int)


def message_of(function, *arguments, **keywords):
    with pytest.raises(SafError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


@pytest.mark.parametrize("function", [saf_cli.segment, saf_cli.fit])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"neigh": 4}, "neigh must be an odd number"),
        ({"threads": 0}, "threads must be"),
        ({"sketch_power": 2, "kernel": "exact"}, "sketch_power shapes"),
        ({"features": "patches", "kernel": "exact"}, "use kernel='nystrom', with more landmarks"),
        ({"scribbles": STROKES, "preset": "paper"}, "preset='paper'"),
        ({"scribbles": STROKES, "c": 5}, "c=5 contradicts"),
        ({"names": ["a"], "c": 2}, "names lists 1"),
    ],
)
def test_errors_name_arguments(function, options, words):
    message = message_of(function, IMAGE, **options)
    assert words in message and "--" not in message


def test_the_other_functions_and_methods_do_so_too():
    result, dictionary = saf_cli.segment(IMAGE, c=2), saf_cli.learn_patches(IMAGE, c=2, patch=3)
    assert message_of(result.objects, min_size=0).startswith("min_size must")
    assert message_of(result.model.predict, IMAGE, threads=0).startswith("threads must")
    assert message_of(saf_cli.learn_patches, IMAGE, patch=2).startswith("patch must")
    assert message_of(saf_cli.apply_patches, dictionary, IMAGE, threads=0).startswith("threads must")
    assert message_of(saf_cli.cluster_graph, np.ones((3, 3)), 2, max_steps=0).startswith("max_steps must")
    damaged = dictionary.to_arrays() | {"neigh": np.array(4)}
    assert "(neigh must" in message_of(saf_cli.Dictionary.from_arrays, damaged)


def test_the_callers_text_stays(tmp_path):
    assert message_of(saf_cli.segment, IMAGE, preset="a --c 3").endswith("not 'a --c 3'")
    assert message_of(saf_cli.segment, IMAGE, preset="it's; --axes").endswith('''not "it's; --axes"''')
    assert message_of(saf_cli.segment, IMAGE, neigh="--neigh").startswith("neigh must")
    path = tmp_path / "run --c 3; --axes" / "with --neigh 4.npz"
    assert message_of(saf_cli.load, path).startswith(f"{path}: ")
    path.parent.mkdir()
    path.write_text("no model")
    assert message_of(saf_cli.fit(IMAGE, c=2).save, str(path)).startswith(f"{path} exists")
    with path.open("wb") as file:
        np.savez(file, **saf_cli.learn_patches(IMAGE, c=2, patch=3).to_arrays() | {"neigh": np.array(4)})
    assert message_of(saf_cli.load, path).startswith(f"{path}: the dictionary is damaged (neigh must")


@pytest.mark.parametrize(
    ("option", "for_the_command", "for_python"),
    [
        (("sketch_power",), "--sketch-power", "sketch_power"),
        (("s", 0.5), "--s 0.5", "s=0.5"),
        (("step", "auto"), "--step auto", "step='auto'"),
        (("match", True), "--match", "match=True"),
    ],
)
def test_an_option_is_worded_for_its_user(option, for_the_command, for_python):
    with as_command():
        assert flag(*option) == for_the_command
    assert flag(*option) == for_python


def test_a_warning_names_arguments_and_the_callers_line():
    model = saf_cli.fit(np.tile(IMAGE, (4, 4)), c=2, adapt="off")
    with pytest.warns(UserWarning, match="another exposure, and adapt is off") as caught:
        model.predict(np.tile(IMAGE, (4, 4)) // 2)
    assert [warning.filename for warning in caught] == [__file__]


def test_notes_go_to_the_log_and_name_arguments(caplog):
    with caplog.at_level(logging.INFO, "saf_cli"):
        saf_cli.segment(IMAGE, c=2, sigma=1)
    assert any(message.startswith("sigma=1 brings in the paper's flow") for message in caplog.messages)


def test_the_graph_command_still_names_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("edges.csv").write_text("source,target,weight\na,b,1e30\nb,c,1\n")
    assert cli.run(["graph", "edges.csv", "--c", "2", "--preset", "paper"]) != 0
    assert "too large for --preset paper" in capsys.readouterr().err


def test_public_functions_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(saf_cli.cluster_graph)) is saf_cli.cluster_graph
