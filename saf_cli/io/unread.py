"""Well-known formats of instruments that saf does not read, and how to convert each."""

from pathlib import Path

from saf_cli.errors import SafError

_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats (in Fiji, or by `bfconvert {name} out.ome.tif`)"
_FORMATS = {
    ".oib .oif": ("Olympus FluoView", _BIO_FORMATS),
    ".oir": ("Olympus OIR", _BIO_FORMATS),
    ".vsi .ets": ("Olympus cellSens VSI", _BIO_FORMATS),
    ".zvi": ("Zeiss AxioVision ZVI", _BIO_FORMATS),
    ".txm .txrm": ("Zeiss Xradia", "export it as TIFF from Zeiss's software"),
    ".lof .xlef .xlif": ("a part of a Leica project", "save it as one LIF file in LAS X"),
    ".ims": ("Imaris", _BIO_FORMATS),
    ".dv .r3d": ("DeltaVision", _BIO_FORMATS),
    ".ics .ids": ("ICS", _BIO_FORMATS),
    ".nd": ("MetaMorph", _BIO_FORMATS),
    ".am": ("Amira", _BIO_FORMATS),
    ".mrxs": ("3DHISTECH MIRAX", "export it as OME-TIFF from QuPath"),
    ".ser .emi": ("FEI TIA", "export it as TIFF from TIA, or convert it with HyperSpy"),
    ".bcf": ("Bruker Esprit", "export it as TIFF from Esprit, or convert it with HyperSpy"),
    ".spm .gwy .ibw": ("from a scanning probe microscope", "export it as TIFF from Gwyddion"),
}


def refuse_unread(path: Path) -> None:
    """By the suffix, since some begin like a TIFF or a JPEG, which holds only a preview."""
    for suffixes, (name, remedy) in _FORMATS.items():
        if path.suffix.lower() in suffixes.split():
            raise SafError(f"it is {name}, which saf does not read; {remedy.format(name=path.name)}")
