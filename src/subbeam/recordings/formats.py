"""Which format a file has, among our own and those of other packages."""

from dataclasses import replace

from subbeam.core.entry_points import loaded, offered
from subbeam.core.errors import InputError, log, unknown_name
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.binary import open_binary
from subbeam.recordings.container_reader import open_container
from subbeam.recordings.kraken.reading import frame_files, open_frames
from subbeam.recordings.reader import FileRequest, Format, Guess, Recording
from subbeam.recordings.sigmf.bundle import DATA, META, sigmf_file
from subbeam.recordings.sigmf.reading import open_sigmf
from subbeam.recordings.ti.files import is_cascade, is_saved_feed, is_setup, refuse_points, setup_beside
from subbeam.storage.containers import LISTERS, container_format
from subbeam.storage.files import existing_file

GROUP = "subbeam.formats"
# In the order in which they are asked. The last takes whatever is left.
OWN_FORMATS = {
    "kraken": f"{__name__}:KrakenFrames",
    "sigmf": f"{__name__}:Sigmf",
    **dict.fromkeys(LISTERS, f"{__name__}:Container"),
    "ti": f"{__name__}:TiCapture",
    "binary": f"{__name__}:Headerless",
}
_TI_SUFFIXES = (".bin", ".raw", ".dat")


def _plain_options(request: FileRequest) -> ReadOptions:
    """For readers that only ask whether an array was named, and take a TI setup from beside the file."""
    options = request.options
    if not (options.format or options.dtype or options.cfg) and request.path.suffix.lower() in _TI_SUFFIXES:
        options = replace(options, cfg=setup_beside(request.path))  # type: ignore[arg-type]
    named = "given" if request.array or options.ring_radius else options.array
    return replace(options, array=named, ring_radius=None)


def _check_holds_samples(request: FileRequest) -> None:
    path, options = request.path, request.options
    if is_setup(path.name):
        raise InputError(f"{path} holds a TI radar's settings and no samples. Give the capture, and this as --cfg.")
    if existing_file(path).stat().st_size == 0:
        raise InputError(f"{path} is empty. Record or copy it again.")
    if path.suffix.lower() == DATA and not (options.format or options.dtype):
        raise InputError(f"{path} has no {path.stem}{META} beside it. Put it there, or give --dtype and --array.")


class KrakenFrames(Format):
    def recognises(self, request: FileRequest) -> bool:
        return not request.options.dtype and bool(frame_files(request.path))

    def open(self, request: FileRequest) -> Recording:
        files = frame_files(request.path) or [request.path]
        return open_frames(request.path, [*files, *request.more], request.options, request.array)


class Sigmf(Format):
    def recognises(self, request: FileRequest) -> bool:
        path, options = request.path, request.options
        if options.dtype or (found := sigmf_file(path)) is None:
            return False
        is_other = options.cfg or (found != path and path.is_file() and container_format(path))
        return not is_other or is_saved_feed(found)

    def open(self, request: FileRequest) -> Recording:
        found = sigmf_file(request.path) or existing_file(request.path)
        if is_saved_feed(found) and not request.options.format:
            from subbeam.recordings.ti.saved import open_saved

            return open_saved(found, _plain_options(request), request.dwell, request.array)
        return open_sigmf(found, _plain_options(request))


class Container(Format):
    def recognises(self, request: FileRequest) -> bool:
        return request.path.is_file() and container_format(request.path) == self.name

    def open(self, request: FileRequest) -> Recording:
        _check_holds_samples(request)
        options = _plain_options(request)
        return open_container(request.path, self.name, options, request.channels, request.dwell, request.array)


class TiCapture(Format):
    def recognises(self, request: FileRequest) -> bool:
        return _plain_options(request).cfg is not None or (not request.options.dtype and is_cascade(request.path))

    def open(self, request: FileRequest) -> Recording:
        from subbeam.recordings.ti.capture import open_capture
        from subbeam.recordings.ti.cascade import open_cascade

        if is_cascade(request.path):
            options = replace(_plain_options(request), cfg=request.options.cfg)
            return open_cascade(request.path, options, request.dwell, request.array)
        _check_holds_samples(request)
        return open_capture(request.path, _plain_options(request), request.dwell, request.array)


class Headerless(Format):
    def recognises(self, request: FileRequest) -> bool:
        return True

    def open(self, request: FileRequest) -> Recording:
        _check_holds_samples(request)
        if not request.options.dtype:
            refuse_points(request.path)
        return open_binary(request.path, _plain_options(request), request.channels)


def _format_for(request: FileRequest) -> Format:
    formats = offered(GROUP, OWN_FORMATS)
    if (name := request.options.format) is not None:
        if name not in formats:
            raise unknown_name("--format", name, formats)
        return loaded(formats[name], Format)(name)
    for name, entry in formats.items():
        try:
            if (candidate := loaded(entry, Format)(name)).recognises(request):
                return candidate
        except Exception as error:
            if name in OWN_FORMATS:
                raise
            log.warning("Passing over the format %r: %s", name, error)  # a broken package must not bar every file
    raise AssertionError("the last format takes any file")


def open_format(request: FileRequest) -> Recording:
    """The recording as its reader gives it, before the options' array is applied."""
    chosen = _format_for(request)
    recording = chosen.open(request)
    is_given = request.options.format or request.options.dtype
    basis = "given" if is_given else "likely" if chosen.name in ("ti", "binary") else "stated"
    recording.guesses.insert(0, Guess("Format", chosen.name, basis))
    return recording
