"""`subbeam tracker`: one stage by itself."""

from subbeam.cli.stage_command import stage_command

command = stage_command("tracker", "One stage: fit one, two or more targets to the beams.")
