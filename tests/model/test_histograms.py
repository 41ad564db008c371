import hist
import numpy as np
import pytest
import uproot
from oracle import close

import gpjax
from gpjax._model import histograms


def weighted(values, errors, high=2):
    histogram = hist.Hist.new.Reg(len(values), 0, high).Weight()
    histogram[...] = np.stack([values, np.square(errors)], axis=-1)
    return histogram


def test_histograms_give_the_limit_of_their_arrays(tmp_path):
    data = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5, 0.5, 1.5, 1.5, -3, 7])
    made = {
        "signal": weighted([1, 0.5], [0.2, 0.15]),
        "background": weighted([3, 1.2], [0.5, 0.6]),
        "data": data,
    }
    with uproot.recreate(tmp_path / "inputs.root") as file:
        file.update(made)
    arrays = gpjax.Model([1, 0.5], [3, 1.2], [0.5, 0.6], signal_sigma=[0.2, 0.15])
    with uproot.open(tmp_path / "inputs.root") as file:
        for source in (made, file):
            model = gpjax.Model.from_histograms(source["signal"], source["background"])
            close(
                gpjax.upper_limit(model, source["data"]).value,
                gpjax.upper_limit(arrays, [2, 2]).value,
                1e-12,
            )
        mixed = gpjax.Model.from_histograms(
            made["signal"], file["background"], signal_sigma=0, prior="gamma"
        )
    assert mixed.prior == "gamma"
    assert not mixed.signal_sigma.any()


def test_histograms_that_do_not_fit():
    good = weighted([1, 2], [0, 0])
    for other, message in [
        (weighted([1, 2], [0, 0], high=3), "different bins"),
        (weighted([1, 2, 3], [0, 0, 0]), "different bins"),
        (hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5], weight=2), "no variances"),
        (hist.Hist.new.Reg(2, 0, 2).Mean(), "profile"),
        ([1, 2], "UHI"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpjax.Model.from_histograms(good, other)


def plain(values, axis=None):
    histogram = hist.Hist(hist.axis.Regular(len(values), 0, 2) if axis is None else axis)
    histogram[...] = values
    return histogram


def labelled(**contents):
    return plain(list(contents.values()), hist.axis.StrCategory(list(contents)))


def test_contents_that_were_set_carry_no_error(tmp_path):
    made = {"signal": plain([0.034, 0.019]), "background": plain([6.7, 5])}
    with uproot.recreate(tmp_path / "set.root") as file:
        for name, histogram in made.items():
            values = histogram.values(flow=True).astype(np.float32)
            axis = uproot.writing.identify.to_TAxis("xaxis", "", 2, 0.0, 2.0)
            file[name] = uproot.writing.identify.to_TH1x(
                None, "", values, 2, 0, 0, 0, 0, np.zeros(0), axis
            )
    with uproot.open(tmp_path / "set.root") as file:
        assert not len(file["signal"].member("fSumw2"))
        for source in (made, file):
            with pytest.warns(UserWarning, match="no error") as caught:
                model = gpjax.Model.from_histograms(source["signal"], source["background"])
            assert [str(w.message).split()[0] for w in caught] == ["signal", "background"]
            close(gpjax.upper_limit(model, [8, 6]).value, 193.8, 3e-4)


def test_whole_counts_keep_their_errors():
    model = gpjax.Model.from_histograms(weighted([1.5, 2], [0.1, 0]), plain([9, 4]))
    close([model.signal_sigma, model.background_sigma], [[0.1, 0], [3, 2]], 1e-15)


def test_a_negative_bin_is_refused_with_a_hint():
    with pytest.raises(ValueError, match="background in channel 1 is -0.2.*merge bins"):
        gpjax.Model.from_histograms(plain([1, 1]), weighted([3, -0.2], [1, 1]))


def test_categories_are_matched_by_name(tmp_path):
    model = gpjax.Model.from_histograms(labelled(a=1, b=2, c=3), labelled(b=9, c=16, a=4))
    close([model.background, model.background_sigma], [[4, 9, 16], [2, 3, 4]], 0)
    bins = histograms.binning(labelled(a=1, b=2, c=3))
    with uproot.recreate(tmp_path / "data.root") as file:
        file["data"] = labelled(c=7, a=5, b=6)
        close(histograms.contents("observed", file["data"], bins), [5, 6, 7], 0)


def test_every_call_matches_observed_to_the_models_bins():
    model = gpjax.Model.from_histograms(labelled(a=1, b=4), labelled(a=9, b=4), signal_sigma=0)
    close(gpjax.neg2logq(model, labelled(b=2, a=12), 1), gpjax.neg2logq(model, [12, 2], 1), 0)
    with pytest.raises(ValueError, match="different bins"):
        gpjax.upper_limit(model, plain([12, 2]))


def test_two_axes_and_integer_axes():
    def grid(labels, values, axis):
        histogram = hist.Hist(axis, hist.axis.StrCategory(labels))
        histogram[...] = np.array(values)
        return histogram

    bins = histograms.binning(grid(["e", "m"], [[0, 0], [0, 0]], hist.axis.Integer(1, 3)))
    data = grid(["m", "e"], [[2, 1], [4, 3]], hist.axis.Regular(2, 1, 3))
    close(histograms.contents("observed", data, bins), [1, 2, 3, 4], 0)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (plain([1, 1]), plain([1, 1], hist.axis.Variable([0, 1.01, 2]))),
        (plain([1, 1]), labelled(a=1, b=1)),
        (labelled(a=1, b=1), labelled(a=1, c=1)),
        (labelled(a=1, b=1), labelled(a=1)),
        [plain([1, 1], hist.axis.Regular(2, low, low + 2)) for low in (1e7, 1e7 + 1)],
    ],
)
def test_other_bins_are_refused(model, data):
    with pytest.raises(ValueError, match="observed and the model have different bins"):
        histograms.contents("observed", data, histograms.binning(model))
