"""The output formats. Each file here holds one `ReportWriter`, and imports its library only when it is used."""

import pkgutil
from functools import cache
from importlib import import_module

from subbeam.reports.writers import CsvWriter, JsonWriter, ReportWriter


@cache
def file_formats() -> list[type[ReportWriter]]:
    """Every writer that a file's name can ask for."""
    names = [f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__)]
    members = [member for name in names for member in vars(import_module(name)).values()]
    writers: list[type[ReportWriter]] = [JsonWriter, CsvWriter]
    writers += [member for member in members if isinstance(member, type) and issubclass(member, ReportWriter)]
    return list(dict.fromkeys(writer for writer in writers if writer.endings))
