"""The command's entry point. It installs a Ctrl-C handler before any slow import."""

from readme_jax.cli import signals


def main() -> int:
    """Runs the command on `sys.argv`, and returns its exit status."""
    try:
        with signals.exiting_at_once():
            from readme_jax.cli import group
        return group.main()
    except KeyboardInterrupt:
        return signals.exit_status()


def run() -> int:
    """Runs the command as a whole process, which then ends as quickly as it safely can."""
    with signals.exiting_at_once():
        from readme_jax.cli import startup
    return startup.with_quick_exit(main)
