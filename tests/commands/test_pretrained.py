"""--features pretrained. The mechanics run on a tiny network with random weights, and the accuracy on the real one."""

import json
import logging
import shutil
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from skimage import data

import saf_cli
from saf_cli.features.network import embedding, transformer
from saf_cli.memo import Memo
from saf_cli.options import DEFAULT_NETWORK
from tests.commands.running import Result, save
from tests.pictures import agreement, blobs, noisy, sample
from tests.processes import python

STORED = Path(__file__).parents[1] / "stored"
PRETRAINED = ("--features", "pretrained")
TRUTH = blobs(0.5, 12, (64, 220))
IMAGE = noisy(np.array([[90, 120, 100], [150, 120, 130]])[TRUTH], 15)
needs_the_extra = pytest.mark.skipif(not find_spec("transformers"), reason="`make install-pretrained` adds these")


def strokes_on(truth):
    """Short dashes, well inside each class."""
    y, x = np.indices(truth.shape[-2:])
    inside = np.all([np.roll(truth, step, axis) == truth for step in (-4, 4) for axis in (-2, -1)], axis=0)
    return np.where(inside & (y % 16 == 8) & (x % 24 < 12), truth + 1, 0).astype(np.uint8)


def write_network(folder, seed=0):
    import torch
    from transformers import Dinov2Config, Dinov2Model

    torch.manual_seed(seed)
    config = Dinov2Config(hidden_size=16, num_hidden_layers=4, num_attention_heads=1, patch_size=4, image_size=32)
    Dinov2Model(config).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_network(tmp_path_factory.mktemp("network"))


@pytest.fixture
def flags(tiny, capsys):
    capsys.readouterr()  # the progress bar of saving it
    return (*PRETRAINED, "--network", tiny)


@pytest.fixture(scope="module")
def real():
    try:
        transformer.load_network(DEFAULT_NETWORK)
    except saf_cli.SafError as error:
        if "download" not in str(error) and "cache" not in str(error) and "the hub offers" not in str(error):
            raise
        pytest.skip(str(error))


@pytest.fixture
def passes(monkeypatch):
    """The shape of each image that the network is run on."""
    shapes, run = [], transformer.Transformer.__call__
    monkeypatch.setattr(transformer.Transformer, "__call__", lambda own, one: shapes.append(one.shape) or run(own, one))
    for name in ("_windows", "_readouts"):
        monkeypatch.setattr(embedding, name, Memo(10**7))
    return shapes


def test_nothing_of_it_is_imported_without_the_flag(tmp_path):
    code = """
        import sys, numpy, saf_cli
        from saf_cli.jobs import batch
        saf_cli.segment(numpy.eye(8), c=2)
        print(sorted({"torch", "transformers", "huggingface_hub"} & sys.modules.keys()))
    """
    assert python(code, tmp_path) == "[]"


def test_a_missing_extra_and_a_lone_network_get_one_line(saf, without):
    save("in/a.png", IMAGE), save("in/b.png", IMAGE), without("torch")
    assert saf("segment", "in", *PRETRAINED).refused(1, "pip install '.[pretrained]'")
    assert saf("segment", "in", "--model", STORED / "network/model-3-pretrained.npz").refused(
        1, "pip install '.[pretrained]'"
    )
    assert saf("segment", "in", "--network", "a/b").refused(2, "--features pretrained")
    assert saf("segment", "in", "--model", STORED / "model-3.npz", "--network", "a/b").refused(2, "without a network")


@needs_the_extra
class TestMechanics:
    @pytest.mark.parametrize("guided", [False, True])
    def test_tiles_and_a_saved_model_give_the_labels_of_the_whole(self, saf, flags, guided, request, monkeypatch):
        save("a.png", IMAGE), save("s.png", strokes_on(TRUTH))
        learning = ("--scribbles", "s.png") if guided else ("-c", 2)
        assert saf("segment", "a.png", *flags, *learning, "--save-model", "m.npz", "-o", "learned").status == 0
        assert saf("segment", "a.png", "--model", "m.npz", "-o", "whole", "--confidence").status == 0
        request.getfixturevalue("in_tiles"), monkeypatch.setattr("saf_cli.jobs.tiling.tiles._TILE_HALOS", 1)
        monkeypatch.setattr("saf_cli.jobs.tiling.tiles._TILE_PIXELS", 11_000)
        assert saf("segment", "a.png", "--model", "m.npz", "-o", "tiles", "--confidence").status == 0
        learned, whole, tiles = (Result("a", name) for name in ("learned", "whole", "tiles"))
        assert tiles["tiles"] > 1 and np.mean(tiles.labels == whole.labels) > 0.999
        assert np.mean(np.abs(tiles.read("confidence").astype(int) - whole.read("confidence")) <= 1) > 0.99
        assert np.mean(learned.labels == whole.labels) > 0.98 and agreement(whole.labels, TRUTH) > 0.9
        assert not guided or learned["trust"]["pretrained"] > 0

    @pytest.mark.parametrize("guided", [False, True])
    def test_a_large_image_is_learned_from_crops(self, segmented, flags, guided, in_tiles, monkeypatch):
        monkeypatch.setattr("saf_cli.jobs.learning.SAMPLE_PIXELS", 12_000)
        learning = ("--scribbles", save("s.png", strokes_on(TRUTH))) if guided else ("-c", 2)
        result = segmented("a.png", IMAGE, *flags, *learning, "--objects")
        assert result["sampled"] and agreement(result.labels, TRUTH) > 0.9

    def test_coarse_cells_are_the_same_from_tiles(self, saf, flags, request, monkeypatch, passes):
        monkeypatch.setattr("saf_cli.features.network._FINEST", 30.5)
        assert saf("segment", save("a.png", IMAGE), *flags, "-c", 2, "--save-model", "m.npz", "-o", "whole").status == 0
        request.getfixturevalue("in_tiles"), passes.clear()
        assert saf("segment", "a.png", "--model", "m.npz").status == 0
        assert Result("a")["tiles"] > 1 and np.mean(Result("a").labels == Result("a", "whole").labels) > 0.999
        assert not passes  # each tile has shown it the very window that it had seen

    def test_a_cluster_gives_the_local_labels(self, saf, flags, in_tiles):
        distributed = pytest.importorskip("distributed")
        assert saf("segment", save("a.tif", IMAGE, tile=(32, 32)), *flags, "-c", 2, "-o", "local").status == 0
        local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
        with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
            assert saf("segment", "a.tif", *flags, "-c", 2, "--scheduler", cluster.scheduler_address).status == 0
        assert np.array_equal(Result("a").labels, Result("a", "local").labels)

    def test_a_folder_loads_it_once_and_shows_it_each_window_once(self, saf, flags, passes):
        for name, gain in (("a", 1), ("b", 0.8), ("c", 0.6)):
            save(f"in/{name}.png", (gain * IMAGE[:, :96]).astype(np.uint8))
        save("strokes/a.png", strokes_on(TRUTH[:, :96])), transformer._load.cache_clear()
        assert saf("segment", "in", *flags, "--scribbles", "strokes", "--confidence").status == 0
        assert transformer._load.cache_info().misses == 1 and len(passes) == 1 + 3  # loading tries it once
        assert Result("c")["adaptation"]["changed"] and np.mean(Result("c").labels == TRUTH[:, :96] + 1) > 0.95

    @pytest.mark.parametrize("guided", [False, True])
    @pytest.mark.parametrize("kind", ["grey", "16 bits", "two bands", "many bands", "volume"])
    def test_any_kind_of_image(self, tiny, kind, guided):
        truth, grey = TRUTH[:, :96], IMAGE[:, :96, :1]
        image = {
            "grey": grey,
            "16 bits": grey.astype(np.uint16) * 9 + 700,
            "two bands": IMAGE[:, :96, :2],
            "many bands": np.dstack([IMAGE[:, :96] * gain for gain in (1.0, -2.0, 0.5)]),
            "volume": np.stack([grey] * 3),
        }[kind]
        truth = np.broadcast_to(truth, image.shape[:-1])
        given = {"scribbles": strokes_on(truth)} if guided else {"c": 2}
        result = saf_cli.segment(image, features="pretrained", network=tiny, channels_last=True, **given)
        assert agreement(result.labels, truth) > 0.9

    def test_counting_the_classes_loads_no_other_network(self, tiny, monkeypatch):
        asked, load = set(), embedding.load_network
        monkeypatch.setattr(embedding, "load_network", lambda name: asked.add(name) or load(name))
        saf_cli.segment(IMAGE[:, :96], c="auto", features="pretrained", network=tiny)
        assert asked == {str(tiny)}

    def test_excluded_pixels_and_threads_change_nothing(self, tiny):
        mask = np.indices(TRUTH.shape).sum(axis=0) > 50
        first, second = (
            saf_cli.segment(
                np.where(mask[..., None], IMAGE, fill), mask=mask, c=3, features="pretrained", network=tiny, threads=n
            )
            for fill, n in ((np.nan, 1), (1e9, 2))
        )
        assert np.array_equal(first.labels, second.labels) and not first.labels[~mask].any()

    @pytest.mark.parametrize("image", [np.zeros((1, 1)), np.full((20, 20), 7), np.arange(90).reshape(1, 90)])
    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_degenerate_images_get_labels(self, tiny, image):
        assert saf_cli.segment(image, c=2, features="pretrained", network=tiny).labels.min() == 1

    def test_a_model_holds_a_checksum_and_finds_moved_weights(self, saf, tiny, tmp_path, capsys):
        own, other = shutil.copytree(tiny, "own"), write_network("other", seed=1)
        saf_cli.fit(IMAGE, c=2, features="pretrained", network=own).save("m.npz")
        save("a.png", IMAGE), Path(own).rename("moved"), capsys.readouterr()
        assert Path("m.npz").stat().st_size < Path("moved/model.safetensors").stat().st_size
        assert saf("segment", "a.png", "--model", "m.npz").refused(1, str(tmp_path / "own"), "--network")
        assert saf("segment", "a.png", "--model", "m.npz", "--network", other).refused(1, "not those", "learn")
        assert saf("segment", "a.png", "--model", "m.npz", "--network", "moved").status == 0
        assert np.array_equal(saf_cli.load("m.npz", network="moved").predict(IMAGE).labels, Result("a").labels)

    def test_only_safetensors_are_loaded_and_no_code_is_run(self, saf, tiny, capsys):
        folder, _ = Path(shutil.copytree(tiny, "net")), capsys.readouterr()
        config = json.loads((folder / "config.json").read_text())
        (folder / "own.py").write_text("open('ran', 'w')")
        named = {"auto_map": {"AutoModel": "own.Net", "AutoConfig": "own.Config"}, "transformers_weights": "own.bin"}

        def run(changes):
            (folder / "config.json").write_text(json.dumps(config | changes)), transformer._load.cache_clear()
            return saf("segment", save("a.png", IMAGE), "-c", 2, "-q", *PRETRAINED, "--network", folder)

        assert run(named).status == 0
        assert run(named | {"model_type": "own"}).refused(1, "no vision transformer")
        assert run({"num_hidden_layers": 5}).refused(1, "weights are missing")
        (folder / "model.safetensors").write_bytes(b"torn")
        assert run({}).refused(1, "no vision transformer")
        (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
        assert run({}).refused(1, "lacks model.safetensors") and not Path("ran").exists()

    def test_a_download_says_its_size_and_a_failed_one_its_remedy(self, saf, tiny, monkeypatch, caplog):
        import huggingface_hub as hub

        def unreachable(*arguments, **options):
            raise ConnectionError

        command = ("segment", save("a.png", IMAGE), "-c", 2, *PRETRAINED, "--network", "some/net")
        monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *arguments: None)
        monkeypatch.setattr(hub, "get_hf_file_metadata", unreachable)
        monkeypatch.setattr(hub, "hf_hub_download", lambda name, file: tiny / file)
        monkeypatch.setattr(hub.constants, "HF_HUB_OFFLINE", False)
        assert saf(*command).refused(1, "some/net is not in the cache", "check the connection", "a folder")
        monkeypatch.setattr(hub, "get_hf_file_metadata", lambda *_, **__: type("Metadata", (), {"size": 88_000_000}))
        with caplog.at_level(logging.INFO):
            assert "some/net (88 MB)" in saf(*command).err
        monkeypatch.setattr(hub.constants, "HF_HUB_OFFLINE", True)
        assert saf(*command).refused(1, "HF_HUB_OFFLINE")

    def test_a_gated_network_asks_for_its_terms(self, saf, monkeypatch):
        import huggingface_hub as hub

        def gated(*arguments, **options):
            raise hub.errors.GatedRepoError("gated", response=Mock(status_code=403, headers={}))

        monkeypatch.setattr(hub, "get_hf_file_metadata", gated)
        monkeypatch.setattr(hub.constants, "HF_HUB_OFFLINE", False)
        run = saf("segment", save("a.png", IMAGE), *PRETRAINED, "--network", "some/net")
        assert run.refused(1, "accept its terms", "log in")

    def test_a_lost_preprocessor_changes_no_features(self, saf, tiny, monkeypatch):
        import huggingface_hub as hub

        whole, lacking = (Path(shutil.copytree(tiny, name)).absolute() for name in ("whole", "lacking"))
        (whole / "preprocessor_config.json").write_text(json.dumps({"image_mean": [0.9] * 3, "image_std": [0.05] * 3}))
        learned = saf_cli.segment(IMAGE, c=4, features="pretrained", network=whole)
        learned.model.save("m.npz")
        assert saf_cli.load("m.npz", network=lacking).predict(IMAGE).fit == pytest.approx(learned.fit, abs=1e-3)

        cached = {file.name: str(file) for file in lacking.iterdir()}
        monkeypatch.setattr(hub, "try_to_load_from_cache", lambda name, file: cached.get(file))
        monkeypatch.setattr(hub, "get_hf_file_metadata", lambda *_, **__: Mock(size=1))
        monkeypatch.setattr(hub, "hf_hub_download", lambda name, file: whole / file)
        monkeypatch.setattr(hub.constants, "HF_HUB_OFFLINE", False)
        assert saf_cli.segment(IMAGE, c=4, features="pretrained", network="some/net").fit == learned.fit
        assert saf_cli.segment(IMAGE, c=4, features="pretrained", network=lacking).fit != learned.fit

    def test_a_network_with_its_extra_tokens_last_is_refused(self, saf):
        from transformers import YolosConfig, YolosModel

        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 4, "num_attention_heads": 1}
        YolosModel(YolosConfig(**sizes, patch_size=4, image_size=[32, 32], num_detection_tokens=2)).save_pretrained("y")
        with pytest.raises(saf_cli.SafError, match="last tokens are not the image's cells"):
            saf_cli.segment(IMAGE, c=2, features="pretrained", network="y")

    @pytest.mark.usefixtures("passes")
    @pytest.mark.parametrize("late", [False, True])
    def test_the_cpu_takes_over_from_a_gpu_that_fails(self, saf, tiny, monkeypatch, caplog, late):
        network = shutil.copytree(tiny, "net")
        broken = Mock(device="cpu", side_effect=RuntimeError("CUDA out of memory"))
        moving = Mock(side_effect=[broken if late else RuntimeError("CUDA out of memory")])
        with monkeypatch.context() as patch:
            patch.setattr("torch.cuda.is_available", lambda: True)
            patch.setattr(transformer, "copy", Mock(deepcopy=lambda module: Mock(to=moving)))
            found = saf_cli.segment(IMAGE[::-1], c=2, features="pretrained", network=network)
        assert agreement(found.labels, TRUTH[::-1]) > 0.9 and broken.call_count == late
        assert caplog.text.count("the GPU failed (CUDA out of memory), so the CPU takes over") == 1


@needs_the_extra
@pytest.mark.usefixtures("real")
class TestTheRealNetwork:
    def test_it_finds_regions_that_the_values_do_not(self):
        truth, parts = blobs(0.5, 30, (112, 112), 1), (one()[:224:2, :224:2] for one in (data.brick, data.grass))
        image = np.choose(truth, [(one - one.mean()) / one.std() for one in parts])
        assert agreement(saf_cli.segment(image, c=2, features="pretrained").labels, truth) > 0.85
        assert agreement(saf_cli.segment(image, c=2).labels, truth) < 0.7

    def test_boundaries_are_the_pixels_own_where_colour_is_enough(self):
        image, truth = IMAGE[:, :96], TRUTH[:, :96]
        plain, helped = (
            saf_cli.segment(image, scribbles=strokes_on(truth), features=one) for one in ("pixels", "pretrained")
        )
        assert helped.trust["pretrained"] > 3
        assert np.mean(helped.labels == truth + 1) > np.mean(plain.labels == truth + 1) - 0.003

    @pytest.mark.parametrize("name", ["model-3-pretrained", "model-3-pretrained-strokes"])
    def test_stored_models_label_as_they_did(self, name):
        from PIL import Image

        labels = saf_cli.load(STORED / f"network/{name}.npz").predict(sample("cat")[::4, ::4]).labels
        assert np.mean(labels == np.asarray(Image.open(STORED / f"network/{name}.labels.png"))) > 0.998
