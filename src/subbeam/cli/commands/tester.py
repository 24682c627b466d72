"""`subbeam tester`: one stage by itself."""

from subbeam.cli.stage_command import stage_command

command = stage_command("tester", "One stage: count the targets, and publish the reports.")
