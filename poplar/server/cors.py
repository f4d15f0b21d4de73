"""Lets a page on any origin fetch the key and upload reports, and nothing else.

No origin is named, and no credentials are allowed: an upload's token is a header that the page
itself sets, so a browser adds no authority of its own.
"""

from aiohttp import web

from poplar.task.links import CHECKSUM_HEADER

_OPEN_ROUTES = ("hpke_config", "upload", "hpke_config_preflight", "upload_preflight")
_ANSWER = {
    "Access-Control-Allow-Origin": "*",
    # A client corrects its clock from the first two.
    "Access-Control-Expose-Headers": f"Date, Age, Retry-After, {CHECKSUM_HEADER}",
}


async def preflight(method: str, request: web.Request) -> web.Response:
    """The same for every task, known or not, so that a page can go on to read a refusal."""
    headers = f"Authorization, Cache-Control, Content-Type, {CHECKSUM_HEADER}"
    allowed = {
        "Access-Control-Allow-Methods": method,
        "Access-Control-Allow-Headers": headers,
        "Access-Control-Max-Age": "86400",
    }
    return web.Response(status=204, headers=allowed)


def headers_for(route: str) -> dict[str, str]:
    """What to add to any answer on the route of this name, a refusal included."""
    return _ANSWER if route in _OPEN_ROUTES else {}
