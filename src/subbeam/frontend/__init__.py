"""From samples to dwells of snapshots: all that happens before a direction is looked for."""
