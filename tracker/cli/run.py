from tracker.cli.options import ConfigArgument, start_logging


def command(config: ConfigArgument) -> None:
    """Filter live MQTT streams until Ctrl-C or SIGTERM."""
    from tracker.daemon.tasks import run_until_signal

    async def serve() -> None:
        from tracker.config.load import load
        from tracker.daemon.service import Service

        await Service(load(config)).run()

    start_logging()
    run_until_signal(serve())
