"""Packed files and archives, against the same files unpacked."""

import copy
import gzip
import io
import json
import tarfile
import tracemalloc
import zipfile

import jax
import jsonpatch
import numpy as np
import pyhf
import pytest
from by_hand import assert_same_model
from cards import counting, write_histograms
from numpy.testing import assert_allclose
from workspaces import modifier, random_workspace

import gpjax
from gpjax._formats import archives

CARD = counting({"a": 5}, ["a sig 2", "a bkg 4"], "x lnN 1.1 1.2").encode()


def tar(files, mode="w:gz"):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode=mode) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return out.getvalue()


def zipped(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out.getvalue()


def signal(size, path="/channels/0/samples/-"):
    sample = {"name": "new", "data": [size] * 3, "modifiers": [modifier("mu", "normfactor")]}
    return [{"op": "add", "path": path, "value": sample}]


def background(seed):
    workspace = random_workspace(seed)
    for channel in workspace["channels"]:
        del channel["samples"][0]
    return workspace


def patchset(workspace, **sizes):
    metadata = {"digests": {"sha256": pyhf.utils.digest(workspace)}, "labels": ["mass", "width"]}
    patches = [
        {"metadata": {"name": name, "values": [100 * size, 5]}, "patch": signal(size)}
        for name, size in sizes.items()
    ]
    return {"metadata": metadata, "patches": patches}


def as_files(**contents):
    return {
        f"{name.replace('_', '/')}.json": json.dumps(x).encode() for name, x in contents.items()
    }


A, B = background(0), background(1)
# Each patchset lies beside the other's workspace.
TWO = as_files(
    one_bkg=A, two_bkg=B, two_points=patchset(A, both=1, light=2), one_points=patchset(B, both=3)
)
CLUTTER = {"README.md": CARD, "one/._bkg.json": TWO["one/bkg.json"], ".DS_Store": b"\0\1"}


@pytest.fixture
def read(tmp_path):
    def packed(data, **options):
        (tmp_path / "download").write_bytes(data)
        return gpjax.read(tmp_path / "download", **options)[0]

    return packed


@pytest.mark.parametrize(
    "data", [CARD, json.dumps(A).encode(), b"signal,background,background_sigma\n1,5,2\n"], ids=len
)
def test_any_one_file_opens_packed(read, data):
    for packed in (gzip.compress(data), tar({"x": data}), zipped({"a/x.gz": gzip.compress(data)})):
        assert_same_model(read(packed), read(data))


@pytest.mark.parametrize(
    "pack", [tar, zipped, lambda x: tar(x, "w"), lambda x: zipped({"inner.tgz": tar(x)})]
)
def test_a_patchset_goes_with_the_workspace_of_its_digest(read, tmp_path, pack):
    data = pack(TWO | CLUTTER)
    for options, workspace, size in (
        ({"patch": "light"}, A, 2),
        ({"patch": (300, 5)}, B, 3),
        ({"patch": "both", "member": "one/points"}, B, 3),
        ({"patch": "both", "member": "one/bkg"}, A, 1),
        ({"patch": signal(7), "member": "two/points"}, A, 7),
    ):
        patched = jsonpatch.apply_patch(workspace, signal(size))
        assert_same_model(read(data, **options), gpjax.read(patched)[0])
    with pytest.raises(ValueError, match="2 likelihoods; .*member=.*one/points.json, .*two/points"):
        read(data, patch="both")
    with pytest.raises(ValueError, match="nothing in it is 'three'"):
        read(data, member="three")
    assert [path.name for path in tmp_path.iterdir()] == ["download"]


def test_one_likelihood_needs_no_choice(read):
    data = tar(as_files(bkg=A, points=patchset(A, light=2)) | CLUTTER)
    assert not read(data).signal.any()
    with pytest.raises(ValueError, match="no points are 'heavy'; the points are light"):
        read(data, patch="heavy")
    with pytest.raises(ValueError, match="made for another workspace"):
        read(tar(as_files(bkg=B, points=patchset(A, light=2))), patch="light")
    plain = tar(as_files(a_bkg=A, **{"a_patch.m4": signal(4)}))
    assert_allclose(read(plain, patch="m4").signal[:3], 4)


def test_a_card_finds_its_histograms_in_its_archive(read, tmp_path):
    write_histograms(tmp_path / "h.root", {"sig": [1, 2], "bkg": [7, 3], "data_obs": [6, 4]}, {})
    card = "shapes * * ../h/h.root $PROCESS\n" + counting({"a": -1}, ["a sig -1", "a bkg -1"])
    files = {"cards/c.txt": card.encode(), "h/h.root": (tmp_path / "h.root").read_bytes()}
    assert_allclose(read(zipped(files)).background, [7, 3])


@pytest.mark.parametrize(
    "data",
    [tar(TWO), tar(TWO, "w"), zipped(TWO), gzip.compress(CARD)],
    ids=["tgz", "tar", "zip", "gz"],
)
def test_a_cut_off_download_says_so(read, data):
    ends = [len(data) // 2, len(data.rstrip(b"\0")) - 5]
    # For a plain tar, the last is just after a whole member.
    ends += [512 + -(-len(TWO["one/bkg.json"]) // 512) * 512] * (data[257:262] == b"ustar")
    for end in ends:
        with pytest.raises(ValueError, match="download: the file is cut off"):
            read(data[:end])


def test_a_bomb_is_refused_before_it_fills_the_memory(read, monkeypatch):
    monkeypatch.setattr(archives, "_LARGE", 10**6)
    blank = b"{" + b" " * 30_000_000
    for data in (gzip.compress(blank), tar({"a.json": blank}), zipped({"a.json": blank})):
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="unpacked, the file is over"):
                read(data)
            assert tracemalloc.get_traced_memory()[1] < len(blank) / 2
        finally:
            tracemalloc.stop()
    monkeypatch.setattr(archives, "MAX_MEMBERS", 20)
    for pack in (zipped, tar):
        with pytest.raises(ValueError, match="over the limit of .* members"):
            read(pack(dict.fromkeys(map(str, range(21)), b"")))


def test_what_holds_no_model_is_refused(read):
    with pytest.raises(ValueError, match="no workspace, datacard or table, only README, a.png"):
        read(tar({"README": b"words", "a.png": b"\0\0\1"}))
    with pytest.raises(ValueError, match="save a workbook as CSV"):
        read(zipped({"[Content_Types].xml": b"<a/>"}))


def test_a_loop_of_patches_leaves_no_trace_in_the_next():
    first = "/channels/0/samples/0"
    edits = [
        [*signal(1, first), {"op": "replace", "path": f"{first}/data/0", "value": 9}],
        [{"op": "remove", "path": f"{first}/modifiers/1"}, {"op": "remove", "path": "/channels/1"}],
        [{"op": "replace", "path": f"{first}/modifiers/1/data/hi", "value": 3}],
        [*signal(2), {"op": "move", "from": first, "path": "/channels/0/samples/1"}],
        [],
    ]
    workspace, before = copy.deepcopy(A), copy.deepcopy(edits)
    for patch in edits * 2:
        expected = gpjax.read(jsonpatch.apply_patch(A, copy.deepcopy(patch)))[0]
        assert_same_model(gpjax.read(workspace, patch=patch)[0], expected)
    assert (workspace, edits) == (A, before)
    workspace["channels"][0]["samples"][0]["data"][0] += 1
    changed, old = (gpjax.read(x, patch=[])[0].background[0] for x in (workspace, A))
    assert changed == pytest.approx(old + 1)


def test_patches_that_keep_the_channels_give_models_of_one_shape():
    def patch(*modifiers, name="new", channels=1):
        operations = [signal(2, f"/channels/{i}/samples/0")[0] for i in range(channels)]
        for i, operation in enumerate(operations):
            size = len(A["channels"][i]["samples"][0]["data"])
            operation["value"] |= {"name": f"{name}{i}", "data": [2] * size}
        operations[0]["value"]["modifiers"] += modifiers
        return operations

    shifts = {"hi_data": [3, 2, 2], "lo_data": [1, 2, 2]}
    patches = [
        patch(),
        patch(name="other", channels=3),
        patch(modifier("simulation_search", "staterror", [9, 9, 9]), modifier("lumi", "lumi")),
        patch(modifier("own", "staterror", [1, 1, 1]), modifier("theory", "histosys", shifts)),
        patch(*(modifier(f"x{i}", "normsys", {"hi": 1.1, "lo": 0.9}) for i in range(8))),
    ]
    joints = [gpjax.read(A, patch=operations)[0]._joint() for operations in patches]
    shapes = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in joints}
    assert len(shapes) == 1
