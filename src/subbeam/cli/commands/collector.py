"""`subbeam collector`: one stage by itself."""

from subbeam.cli.stage_command import stage_command

command = stage_command("collector", "One stage: publish the reports of several shards on one endpoint.")
