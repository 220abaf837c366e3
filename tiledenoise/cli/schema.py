"""`tiledenoise schema`."""

import argparse
import json

from tiledenoise.jobs.batch.config.model import json_schema


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "An editor that is given the schema completes and checks the keys of a config."


def execute(parsed: argparse.Namespace) -> int:
    print(json.dumps(json_schema(), indent=1))
    return 0
