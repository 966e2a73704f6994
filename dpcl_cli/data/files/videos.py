"""Videos: the frames of any that FFmpeg reads, and an MP4 that browsers play."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer, OutputContainer

from dpcl_cli.data.files.bands import Bands, band_indices
from dpcl_cli.data.files.depth import is_faint
from dpcl_cli.data.files.hdr import HLG, ColorTags, to_bt709
from dpcl_cli.data.files.images import UnusableFile, decoding, orient, resize_image
from dpcl_cli.data.files.pictures import CANVAS, MARK
from dpcl_cli.progress import say
from dpcl_cli.runs.files import atomic_path

MAX_SIDE = 8192
DEFAULT_RATE = Fraction(25)
MAX_GAP_SECONDS = 10
BT709, FCC, LIMITED_RANGE, FULL_RANGE, TS_DISCONT = 1, 4, 1, 2, 0x200  # FFmpeg's
OTHER_CURVES = {8: "linear", 9: "logarithmic", 10: "logarithmic", 17: "digital cinema"}  # by FFmpeg's transfer codes
# EXIF orientations, by which of the display matrix's two large entries are negative.
_UPRIGHT = {(False, False): 1, (True, False): 2, (True, True): 3, (False, True): 4}
_SIDEWAYS = {(False, False): 5, (True, False): 6, (True, True): 7, (False, True): 8}
# A playlist under a video's name could otherwise have FFmpeg open other files, or addresses.
ONLY_THIS_FILE = {"protocol_whitelist": "none"}
# Tags need not be valid UTF-8. From version 19 on, PyAV lets them pass by itself and has no such option.
ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}


class VideoFrame(NamedTuple):
    number: int
    time: Fraction
    """Seconds since the first frame."""
    pixels: np.ndarray


class Video:
    """Upright RGB frames, all of the first one's size."""

    def __init__(self, path: Path, container: InputContainer, bands: Bands) -> None:
        self.path, self._container = path, container
        with decoding(path):
            self._channels = band_indices(bands, 3)
        moving = [each for each in container.streams.video if not each.disposition & each.disposition.attached_pic]
        if not moving or moving[0].codec_context is None:
            raise UnusableFile(path, "it has no video that can be decoded")
        self._stream = stream = moving[0]
        self._tracks = len(moving)
        if max(stream.codec_context.width, stream.codec_context.height) > MAX_SIDE:
            raise UnusableFile(path, f"its frames have a side above the limit of {MAX_SIDE:,}", "Scale it down.")
        self.rate = _fraction(stream.guessed_rate or stream.average_rate) or DEFAULT_RATE
        self.pixel_aspect = _fraction(stream.sample_aspect_ratio) or Fraction(1)
        seconds = (stream.duration or 0) * _fraction(stream.time_base) or self._stated_seconds()
        self._may_jump = bool(container.format.flags & TS_DISCONT)
        self.stated_frames = stream.frames or (0 if self._may_jump else round(seconds * self.rate))
        self.is_damaged, self.seconds = _ends_within_a_packet(path, container), Fraction(0)
        """Both cover only the frames that have been read so far."""

    def frames(self, every: int) -> Iterator[VideoFrame]:
        size = None
        for number, (time, frame) in enumerate(self._timed()):
            if number == 0 and (orientation := _orientation(frame)) >= 5:
                self.pixel_aspect = 1 / self.pixel_aspect
            if number == 0:
                for surprise in self._surprises(frame):
                    say(surprise)
            if number % every == 0:
                pixels = orient(self._to_rgb(frame), orientation)
                pixels = pixels if self._channels == [0, 1, 2] else pixels.take(self._channels, 2)
                size = size or pixels.shape[:2]
                yield VideoFrame(number, time, resize_image(pixels, size))
        if size is None:
            raise UnusableFile(self.path, "it holds no whole frame")

    @property
    def _tags(self) -> ColorTags:
        codec = self._stream.codec_context
        return ColorTags(codec.color_primaries, codec.color_trc)

    def _surprises(self, first: av.VideoFrame) -> Iterator[str]:
        """What the file holds beyond one track of ordinary 8-bit frames."""
        path, tags, components = self.path, self._tags, first.format.components
        if tags.is_hdr:
            yield f"{path} is HDR video ({'HLG' if tags.transfer == HLG else 'PQ'}), and is converted to BT.709."
        elif curve := OTHER_CURVES.get(tags.transfer) or _dolby_vision(first):
            yield f"Warning: {path} has {curve} colours, which are read as ordinary ones. Convert it to BT.709 first."
        elif len(components) == 1 and components[0].bits > 8 and is_faint(first.to_ndarray(format="gray16le")):
            cure = "Save its frames as 16-bit PNG files, and predict those"
            yield (
                f"Warning: {path} has {components[0].bits} bits, and has little contrast when it is read as 8-bit "
                f"video. {cure}."
            )
        if self._tracks > 1:
            yield f"Warning: {path} has {self._tracks} video tracks, and only the first is read. Save each as a file."
        if any(each.is_alpha for each in components) and first.to_ndarray(format="rgba")[..., 3].min() < 255:
            yield f"Warning: {path} has transparency, which is ignored, so hidden pixels are segmented too."

    def _to_rgb(self, frame: av.VideoFrame) -> np.ndarray:
        # Before version 17, PyAV heeds a frame's matrix and range only if the target's differ. RGB has no matrix.
        colors: Any = {"src_color_range": frame.color_range, "dst_color_range": FULL_RANGE, "dst_colorspace": FCC}
        try:
            if self._tags.needs_converting:
                return to_bt709(frame.to_ndarray(format="rgb48le", **colors), self._tags)
            return np.ascontiguousarray(frame.to_ndarray(format="rgb24", **colors))
        except av.FFmpegError:
            raise UnusableFile(self.path, "its colours cannot be read as RGB", "Convert it to BT.709.") from None

    def _timed(self) -> Iterator[tuple[Fraction, av.VideoFrame]]:
        """A stamp that is missing, goes back, or jumps where recordings were joined, counts as one frame's time."""
        time, last, tick = -1 / self.rate, None, _fraction(self._stream.time_base)
        has_stamps = self._container.format.name != "avi" or not self._stream.codec_context.has_b_frames
        for frame in self._decoded():
            stamp = frame.pts * tick if has_stamps and frame.pts is not None and tick else None
            step = 0 if stamp is None or last is None else stamp - last
            time += 1 / self.rate if step <= 0 or (self._may_jump and step > MAX_GAP_SECONDS) else step
            last, self.seconds = stamp, time + 1 / self.rate
            self.is_damaged |= frame.is_corrupt
            yield time, frame

    def _decoded(self) -> Iterator[av.VideoFrame]:
        """Past any damaged packet, to where the file ends."""
        reached = Fraction(0)
        try:
            for packet in self._container.demux():
                if (stamp := packet.dts if packet.pts is None else packet.pts) is not None and packet.time_base:
                    reached = max(reached, (stamp + (packet.duration or 0)) * packet.time_base)
                if packet.stream is self._stream and packet.size:
                    self.is_damaged |= packet.is_corrupt and not self._may_jump  # where a join counts as that
                    yield from self._decode(packet)
        except av.FFmpegError:
            self.is_damaged = True
        yield from self._decode(None)
        if not self._may_jump:
            self.is_damaged |= reached < self._stated_seconds() - max(2 / self.rate, Fraction(1, 10))

    def _decode(self, packet: Any) -> list[av.VideoFrame]:
        try:
            return self._stream.codec_context.decode(packet)
        except av.FFmpegError:
            self.is_damaged = True
            return []

    def _stated_seconds(self) -> Fraction:
        if self._container.format.name == "avi":  # whose duration FFmpeg shortens to fit the file
            return self._stream.frames * _fraction(self._stream.time_base)
        return Fraction(self._container.duration or 0, av.time_base)


def _fraction(ratio: Any) -> Fraction:
    """0 if it is not stated. From version 19 on, PyAV has a type of its own for ratios."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(0)


def _ends_within_a_packet(path: Path, container: InputContainer) -> bool:
    """A transport stream states no length, but its packets have one size."""
    return container.format.name == "mpegts" and all(path.stat().st_size % size for size in (188, 192, 204))


def _dolby_vision(frame: av.VideoFrame) -> str | None:
    """Its profile 5 has no HLG, PQ or ordinary picture beneath, and so states no colour space."""
    has_metadata = frame.side_data.get("DOVI_RPU_BUFFER") is not None
    return "Dolby Vision" if has_metadata and frame.colorspace != BT709 else None


def _orientation(frame: av.VideoFrame) -> int:
    """The EXIF orientation that does what the display matrix says."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(a) >= abs(b):
        return _UPRIGHT[a < 0, d < 0]
    return _SIDEWAYS[c < 0, b < 0]


@contextmanager
def _opened(path: Path) -> Iterator[InputContainer]:
    # As a file object, since FFmpeg would take a name with a colon for an address.
    with path.open("rb") as file, av.open(file, "r", options=ONLY_THIS_FILE, **ANY_TAGS) as container:
        yield container


@contextmanager
def read_video(path: Path, bands: Bands = None) -> Iterator[Video]:
    is_open = False
    try:
        with _opened(path) as container:
            is_open = True
            yield Video(path, container, bands)
    except (av.FFmpegError, OSError) as error:
        if is_open:
            raise
        if isinstance(error, av.FFmpegError) or (path.is_file() and not path.stat().st_size):
            reason = "it is not a video, or it was cut off before its index was written"
            raise UnusableFile(path, reason, "Copy it again, or repair it.") from None
        raise UnusableFile(path, str(error.strerror).lower(), "Check the path and its permissions.") from None


def is_own_video(path: Path) -> bool:
    with suppress(av.FFmpegError, OSError), _opened(path) as container:
        return container.metadata.get("comment") == MARK
    return False


class VideoWriter:
    """H.264 in 4:2:0, each frame at its own time."""

    def __init__(self, container: OutputContainer, source: Video, every: int) -> None:
        self._container, self._source, self._rate = container, source, source.rate / every
        self._stream: Any = None
        self._last_tick = -1

    def add(self, pixels: np.ndarray, time: Fraction) -> None:
        even = np.empty((*(side + side % 2 for side in pixels.shape[:2]), 3), np.uint8)
        even[-1], even[:, -1] = CANVAS, CANVAS
        even[: len(pixels), : pixels.shape[1]] = pixels
        self._stream = self._stream or self._begin(*even.shape[:2])
        frame = av.VideoFrame.from_ndarray(even, "rgb24").reformat(
            format="yuv420p", dst_colorspace=BT709, dst_color_range=LIMITED_RANGE
        )
        frame.time_base = tick = self._stream.codec_context.time_base
        frame.pts = self._last_tick = max(round(time / tick), self._last_tick + 1)
        self._mux(frame)

    def finish(self) -> None:
        self._mux(None)

    def _mux(self, frame: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(frame):
            left = self._source.seconds - packet.pts * packet.time_base  # a duration counts only for the last frame
            packet.duration = max(round(min(1 / self._rate, left) / packet.time_base), 1)
            self._container.mux(packet)

    def _begin(self, height: int, width: int) -> Any:
        stream = self._container.add_stream(
            "libx264", max(self._rate, Fraction(1)).limit_denominator(10**5), {"crf": "20", "preset": "veryfast"}
        )
        codec = stream.codec_context
        codec.height, codec.width, codec.pix_fmt = height, width, "yuv420p"
        # Ticks that divide a regular frame's time, and are fine enough for an irregular one's.
        per_second = max(self._source.rate.limit_denominator(1001).numerator, 1)
        codec.time_base = Fraction(1, per_second * math.ceil(10_000 / per_second))
        codec.sample_aspect_ratio = self._source.pixel_aspect
        codec.colorspace = codec.color_primaries = codec.color_trc = BT709
        return stream


@contextmanager
def write_video(path: Path, source: Video, every: int) -> Iterator[VideoWriter]:
    options = {"movflags": "+faststart"}  # the index first, so that it plays while it loads
    with atomic_path(path) as partial:
        partial.touch()  # so that a bad folder is found before the work
        try:
            with av.open(str(partial.absolute()), "w", "mp4", container_options=options) as container:
                container.metadata["comment"] = MARK
                yield (writer := VideoWriter(container, source, every))
                writer.finish()
        except av.FFmpegError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
