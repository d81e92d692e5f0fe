"""The scheduler plugin that adds the live page to a running dashboard.

Every name that is internal to distributed is used here and nowhere else. If one of them changes,
mounting fails and the run goes on without its page.
"""

from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin

from mimc_dist.monitor.live.registry import RunRegistry

PAGE = "mimc"
#: Dask's page template, restyled so that its navigation bar covers nothing if it wraps.
_TEMPLATE = """{% extends "simple.html" %}{% block extra_resources %}<style>
    body { display: flex; flex-direction: column; padding-top: 0; }
    .navbar { margin: 0 -10px 4px; position: static; }
    .content { flex: 1; min-height: 0; }
</style>{% endblock %}"""
#: Seconds to wait for the scheduler's answer.
_TIMEOUT = 30


class _DashboardPlugin(SchedulerPlugin):
    name = "mimc-dashboard"
    idempotent = True

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        served = [app for app in scheduler.http_application.applications if hasattr(app, "prefix")]
        prefix = served[0].prefix if served else None
        scheduler.handlers["mimc_prefix"] = lambda: prefix
        # Unregistering this plugin leaves its page and its handlers behind.
        if prefix is None or "mimc_post" in scheduler.handlers:
            return

        from distributed.dashboard.core import BokehApplication
        from distributed.dashboard.scheduler import template_variables
        from tornado.ioloop import IOLoop

        self._registry, variables = RunRegistry(), template_variables(scheduler)
        app = BokehApplication({f"/{PAGE}": self._open}, scheduler, prefix, variables)
        app.initialize(IOLoop.current())
        app.start()
        scheduler.http_application.add_application(app)
        # A handler of our own, because `log_event` would keep a thousand snapshots.
        scheduler.handlers["mimc_post"] = self._registry.post
        scheduler.handlers["mimc_post_overview"] = self._registry.post_overview
        scheduler.handlers["mimc_lagging"] = self._registry.lagging
        variables["pages"].insert(1, PAGE)

    def _open(self, _: Scheduler, variables: dict[str, Any], document: Any) -> None:
        from distributed.dashboard.components.scheduler import env

        from mimc_dist.monitor.live.page import Page  # No run pays for figures that nobody sees.

        document.template = env.from_string(_TEMPLATE)
        document.template_variables.update(variables)
        Page(self._registry, document)


def _call(client: Client, handler: str, **arguments: object) -> Any:
    return client.sync(getattr(client.scheduler, handler), callback_timeout=_TIMEOUT, **arguments)


def mount(client: Client) -> str | None:
    """Add the live page, and return the dashboard's path prefix; None if there is no dashboard."""
    client.register_plugin(_DashboardPlugin())
    prefix: str | None = _call(client, "mimc_prefix")
    if prefix is not None:
        lagging(client)  # An older release there has no such handler, and could show nothing.
    return prefix


def post(client: Client, **entry: object) -> int:
    """Call `RunRegistry.post` on the scheduler."""
    return int(_call(client, "mimc_post", **entry))


def post_overview(client: Client, **entry: object) -> int:
    return int(_call(client, "mimc_post_overview", **entry))


def lagging(client: Client) -> int:
    return int(_call(client, "mimc_lagging"))
