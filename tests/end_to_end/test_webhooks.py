"""Webhooks, against an HTTP server on loopback."""

import time
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import TestServer

from agent.storage import file_stem
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings
from tests.end_to_end.test_alarm_desk import validator
from tests.support.broker import until

LOUD = "<!channel> @all [pay](x)"
KPI = f'[assets.water.kpis."{LOUD}"]\nexpression = "f2 / f1"\nhigh = 0.5\n'


class Receiver:
    """Answers with `status`, and keeps what it was sent, by path."""

    def __init__(self):
        self.status, self.requests = 200, []

    def taken(self, path):
        return [body for at, status, _, body in self.requests if (at, status) == (path, 200)]

    async def _take(self, request):
        self.requests.append((request.path, self.status, request.headers, await request.json()))
        return web.Response(status=self.status, headers={"Location": "/elsewhere"})

    @asynccontextmanager
    async def serving(self):
        app = web.Application()
        app.router.add_post("/{name}", self._take)
        async with TestServer(app, host="127.0.0.1") as server:
            yield str(server.make_url("/"))


async def test_an_alarm_is_retried_through_a_restart_and_stays_text(site, monkeypatch):
    receiver = Receiver()
    async with receiver.serving() as url:
        monkeypatch.setenv("CHAT", f"{url}chat")
        monkeypatch.setenv("TOKEN", "for-this-test")
        site.configure(
            KPI,
            '[webhooks.chat]\nsecret_url = { env = "CHAT" }\nformat = "chat"',
            f'[webhooks.cmms]\nurl = "{url}cmms"\ntoken = {{ env = "TOKEN" }}',
            f'[webhooks.pager]\nurl = "{url}pager"\nseverity = "high"',
        )
        receiver.status = 307
        async with site.service() as service:
            await until(lambda: len(receiver.requests) >= 4)
            assert service.health().outputs == {"webhooks": "chat: it answers HTTP 307"}
        receiver.status = 200
        async with site.service():
            await until(lambda: receiver.taken("/chat") and receiver.taken("/cmms"))
    assert {path for path, *_ in receiver.requests} == {"/chat", "/cmms"}
    (chat,), (post,) = receiver.taken("/chat"), receiver.taken("/cmms")
    validator("webhook").validate(post)
    assert LOUD in post["alarm"]["message"] and chat == {"text": post["text"]}
    assert "&lt;!channel&gt;" in chat["text"]
    assert "@all" not in chat["text"] and "](" not in chat["text"]
    tries = [headers for path, _, headers, _ in receiver.requests if path == "/cmms"]
    ((token, _),) = {(each["Authorization"], each["Idempotency-Key"]) for each in tries}
    assert token == "Bearer for-this-test"


async def test_a_missed_worklist_is_sent_once_and_a_rejected_message_holds_up_nothing(site):
    queue = Outbox(site.folder / "state" / "webhooks" / file_stem("cmms"), OutboxSettings())
    queue.note("worklist-sent", b"%f" % (time.time() - 8 * 86400))
    queue.close()
    receiver = Receiver()
    async with receiver.serving() as url:
        site.configure(f'[webhooks.cmms]\nurl = "{url}cmms"')
        receiver.status = 422
        async with site.service() as service:
            await until(lambda: service.health().outputs)
            receiver.status = 200
            site.network.errors["f3"] = 15
            await until(lambda: receiver.taken("/cmms"))
    weekly, *rest = (body for *_, body in receiver.requests)
    validator("webhook").validate(weekly)
    assert weekly["type"] == "worklist" and sum(weekly["counts"].values()) == 6
    assert {body["type"] for body in rest} == {"alarm"}
