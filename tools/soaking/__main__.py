import argparse
import sys

from soaking import bank, clients, fuzz, kafka, limits, mutants, node, python, sim, streams, upgrade
from soaking.shared import SoakError


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/soak")
    campaigns = {
        "sim": sim,
        "mutants": mutants,
        "node": node,
        "python": python,
        "fuzz": fuzz,
        "upgrade": upgrade,
        "bank": bank,
        "limits": limits,
        "streams": streams,
        "kafka": kafka,
        "clients": clients,
    }
    commands = parser.add_subparsers(required=True, metavar="|".join(campaigns))
    for name, module in campaigns.items():
        command = commands.add_parser(name, description=module.__doc__)
        module.add_options(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args()
    try:
        return 0 if options.run(options) else 1
    except SoakError as error:
        print(f"tools/soak: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


sys.exit(main())
