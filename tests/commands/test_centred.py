"""Centred dictionaries through the command."""

from tests.commands.running import Result, sample, save


def test_a_plain_dictionary_points_to_centring_which_says_what_its_means_are_worth(saf):
    image = sample("cat")[60:120, 80:160] // 2
    save("dark.png", image)
    save("bright.png", image + 120)
    for name, flags in (("plain", ()), ("centred", ("--centre",))):
        assert saf("patches", "learn", "dark.png", "-c", 6, "-o", f"{name}.npz", *flags).status == 0
    assert "--centre" in saf("patches", "apply", "plain.npz", "bright.png", "-o", "plain").err
    assert "warning" not in saf("patches", "apply", "centred.npz", "bright.png", "-o", "centred").err
    plain, centred = Result("bright", "plain"), Result("bright", "centred")
    assert plain["psnr"] + 10 < centred["mean_psnr"] < centred["psnr"] - 0.5
