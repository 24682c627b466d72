"""`subbeam beamformer`: one stage by itself."""

from subbeam.cli.stage_command import stage_command

command = stage_command("beamformer", "One stage: find where the energy is, and form the beams.")
