"""All that the pins need of private modules. A renaming changes this file, and no pin.

Each function imports what it uses, so that the surveys also run on a release with other modules.
"""


def main():
    """Run the command that `sys.argv` holds. It ends with `SystemExit`."""
    from dfbm.cli import main

    main()


def repair(store, process=None):
    """Make a store whole, as `dfbm repair` does, and return the keys that had to be written."""
    from dfbm.store.location import locate
    from dfbm.store.write import repair

    return repair(locate(store), progress=False, process=process)


def break_causal_route(monkeypatch):
    """Make whatever builds a causal factor raise `TypeError`."""
    from dfbm.sampling.routes.causal import CausalRoute

    monkeypatch.setattr(CausalRoute, "build", None)
