"""One file for each route, and the choice among them."""

from dfbm.model.arguments import check_choice
from dfbm.sampling.description import Description
from dfbm.sampling.route import Route
from dfbm.sampling.routes.causal import CAUSAL
from dfbm.sampling.routes.dense import DenseRoute
from dfbm.sampling.routes.fft import FftRoute
from dfbm.sampling.routes.refined import RefinedRoute
from dfbm.sampling.routes.series import SeriesRoute


def route_of(description: Description) -> Route:
    """Return the route that a run names."""
    return ROUTES[description.route]


# By the names that stores use. The first that takes a description within its limits draws it. A
# seed's numbers depend on the route, so no released description may ever move to another.
REFINED = RefinedRoute(route_of)
ROUTES: dict[str, Route] = {
    route.name: route for route in (REFINED, SeriesRoute(), FftRoute(), DenseRoute(), CAUSAL)
}


def choose_route(description: Description, asked: object) -> Route:
    """Return the route of a run: the one that the user asked for, or else the first that fits.

    It raises ValueError if that route does not draw the run, or if the run is past its limits.
    """
    paths = description.single_paths()
    candidates = [route for route in ROUTES.values() if route.takes(paths)]
    if description.has_driver_per_component:  # no seed has slower samples of these to keep
        candidates = [CAUSAL]
    first = next((route for route in candidates if not route.exceeded_limit(paths)), candidates[-1])
    route = first if asked is None else ROUTES[check_choice("route", asked, ROUTES)]
    if route is not first and not route.on_request:
        raise ValueError(
            f"route {route.name!r} cannot be asked for, and these options lead to {first.name!r}: "
            "leave route unset"
        )
    if route not in candidates:
        raise ValueError(
            f"route {route.name!r} does not draw process {description.process.label!r} by method "
            f"{description.method.name!r}: leave route unset"
        )
    if excess := route.exceeded_limit(paths):
        raise ValueError(excess)
    return route


def algorithms(description: Description) -> list[str]:
    """Return the names of the algorithms that will draw the run's paths. They may differ by H."""
    paths = description.single_paths()
    route = ROUTES[description.route]
    return list(dict.fromkeys(route.algorithm(paths, hurst) for hurst in paths.sampler_hursts))
