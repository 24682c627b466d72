"""`subbeam source`: one stage by itself."""

from subbeam.cli.stage_command import stage_command

command = stage_command("source", "One stage: publish the pulses of a scene, a recording or a live feed.")
