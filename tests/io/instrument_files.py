"""Small files of the formats for which no permissive library has a writer, put together from their documented parts."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np


def _segment(name, content):
    return struct.pack("<16sqq", name, len(content), len(content)) + content


def _packed(pixels, compression):
    data = np.ascontiguousarray(pixels[..., ::-1] if pixels.ndim == 3 else pixels)  # blue comes first
    if compression == 4:
        return imagecodecs.jpegxr_encode(pixels, level=1.0)
    if compression == 6:
        low_then_high = data.view(np.uint8).reshape(-1, 2).T.tobytes()
        return b"\x03\x01\x01" + imagecodecs.zstd_encode(low_then_high)
    return imagecodecs.zstd_encode(data.tobytes()) if compression == 5 else data.tobytes()


def write_czi(path, blocks, *, sizes=(), channels=(), scenes=(), compression=0):
    """`blocks` are pairs of pixels and their place, such as {"S": 1, "C": 0, "X": -20}. A `zoom` there makes a level
    of a pyramid."""
    body, entries, start = b"", b"", 32 + 512
    for pixels, place in blocks:
        kind = {"uint8": 0, "uint16": 1, "float32": 2}[pixels.dtype.name] + 3 * (pixels.ndim == 3)
        zoom, stored = place.get("zoom", 1), dict(zip("YX", pixels.shape, strict=False))
        entry = struct.pack("<2siqiiB5xi", b"DV", kind, start + len(body), 0, compression, zoom > 1, 7)
        for axis in "XYZCTSM":
            length = stored[axis] * zoom if axis in stored else 1
            entry += struct.pack("<4siifi", axis.encode(), place.get(axis, 0), length, 0, stored.get(axis, 1))
        data = _packed(pixels, compression)
        body += _segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data)
        entries += entry
    distances = "".join(f'<Distance Id="{axis}"><Value>{size}</Value></Distance>' for axis, size in dict(sizes).items())
    named = "".join(f'<Channel Name="{name}"/>' for name in channels)
    listed = "".join(f'<Scene Index="{index}" Name="{name}"/>' for index, name in enumerate(scenes))
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{distances}</Items></Scaling><Information><Image><Dimensions>"
        f"<Channels>{named}</Channels><S><Scenes>{listed}</Scenes></S></Dimensions></Image></Information></Metadata>"
        "</ImageDocument>"
    ).encode()
    metadata = _segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    directory = _segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + entries)
    end = start + len(body)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, end + len(metadata), end, 0, 0)
    Path(path).write_bytes(_segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + body + metadata + directory)
    return Path(path)


def _lif_image(number, name, pixels, axes, step, dyes, padding):
    stored = np.pad(pixels, [(0, padding * (axis == "X")) for axis in axes])
    stored = np.ascontiguousarray(stored[..., ::-1] if "S" in axes else stored)
    strides, lengths = dict(zip(axes, stored.strides, strict=True)), dict(zip(axes, pixels.shape, strict=True))
    channel_axis = "S" if "S" in axes else "C"
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{(3 - i) * ("S" in axes)}" Resolution="{8 * pixels.itemsize}" '
        f'NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="Gray" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{i * strides.get(channel_axis, 0)}">'
        + "".join(
            f"<ChannelProperty><Key>DyeName</Key><Value>Leica/{dye}</Value></ChannelProperty>" for dye in dyes[i:][:1]
        )
        + "</ChannelDescription>"
        for i in range(lengths.get(channel_axis, 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{identity}" NumberOfElements="{lengths[axis]}" Origin="0" Unit="m" BitInc="0" '
        f'Length="{(lengths[axis] - 1) * step * (4 if axis == "Z" else 1)}" BytesInc="{strides[axis]}"/>'
        for axis, identity in {"X": 1, "Y": 2, "Z": 3, "M": 10}.items()
        if axis in axes
    )
    element = (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}'
        f'</Dimensions></ImageDescription></Image></Data><Memory MemoryBlockID="M{number}"/></Element>'
    )
    label = f"M{number}".encode("utf-16-le")
    return element, struct.pack(
        "<IIBQBI", 0x70, 0, 0x2A, stored.nbytes, 0x2A, len(label) // 2
    ) + label + stored.tobytes()


def write_lif(path, images, axes="YX", *, step=5e-7, dyes=(), padding=0, more=""):
    """`images` has the pixels by name, or pairs of both. Slices lie four steps apart."""
    pairs = images.items() if isinstance(images, dict) else images
    parts = [_lif_image(i, name, pixels, axes, step, dyes, padding) for i, (name, pixels) in enumerate(pairs)]
    children = "".join(element for element, _ in parts) + more
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{children}</Children></Element>'
    text = (xml + "</LMSDataContainerHeader>").encode("utf-16-le")
    header = struct.pack("<IIBI", 0x70, len(text) + 5, 0x2A, len(text) // 2) + text
    Path(path).write_bytes(header + b"".join(block for _, block in parts))
    return Path(path)
