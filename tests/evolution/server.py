"""An OpenAI-compatible server on the loopback interface, for tests.

with serve(lambda body: "the reply's text") as server:
    OpenAIProposer(base_url=server.url).propose(...)
"""

import json
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from evolution.proposers.openai import _TRIAL

MODEL = "test-model"


@dataclass
class Answer:
    """A completion. Its tokens are counted as its words, and the prompt's as a third of its characters."""

    content: str | None
    finish_reason: str = "stop"
    reasoning: str | None = None
    read: int | None = None  # the prompt's tokens, if not that


@dataclass
class Error:
    status: int
    message: str = "failed"
    headers: dict | None = None  # by default it asks for a retry at once, which spares the tests the client's backoff
    code: str | None = None
    body: dict | list | None = None  # in place of the usual one


@dataclass
class Broken:
    """The connection is closed `before` the reply or `within` it, or the reply `drips` without end."""

    how: str = "before"


@dataclass
class Server:
    url: str
    requests: list = field(default_factory=list)  # the bodies of the chat requests, as they arrived
    trials: list = field(default_factory=list)  # those of the proposer's check, which are not among them
    tokens: int = 0  # all that it has reported
    prompt_tokens: int = 0
    outage: Error | None = None  # the answer to everything, while it is set


class _Listener(ThreadingHTTPServer):
    request_queue_size = 128  # the default of 5 stalls a batch


@contextmanager
def serve(reply, models=(MODEL,), key=None, port=0, trial=lambda body: "OK"):
    """`reply` maps a request's body to text, None, an Answer, an Error, Broken, a whole body as a dict, or bytes.

    With `models` None it has no list of them, and takes any name. `trial` is `reply` for the proposer's check.
    """
    counting = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.admit(models is not None and "/v1/models"):
                self.send(200, {"object": "list", "data": [{"id": name, "object": "model"} for name in models]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not self.admit("/v1/chat/completions"):
                return
            is_trial = body["messages"][0]["content"] == _TRIAL
            (server.trials if is_trial else server.requests).append(body)
            known = models is None or body["model"] in models
            result = (trial if is_trial else reply)(body) if known else Error(404, f"no model {body['model']}")
            if isinstance(result, Error):
                self.fail(result)
            elif isinstance(result, Broken):
                self.break_off(result.how)
            elif isinstance(result, bytes | dict):
                self.send(200, result)
            else:
                completion = _completion(result if isinstance(result, Answer) else Answer(result), body)
                with counting:
                    server.tokens += completion["usage"]["completion_tokens"]
                    server.prompt_tokens += completion["usage"]["prompt_tokens"]
                self.send(200, completion)

        def break_off(self, how):
            with suppress(ConnectionError):
                if how != "before":
                    self.wfile.write(b'HTTP/1.0 200 OK\r\nContent-Length: 100000\r\n\r\n{"choices": ')
                while how == "drips":
                    self.wfile.write(b" ")
                    time.sleep(0.01)

        def admit(self, path):
            if outage := server.outage:
                self.fail(outage)
            elif key is not None and self.headers["Authorization"] != f"Bearer {key}":
                self.fail(Error(401, f"bad key: {self.headers['Authorization']}"))
            elif self.path != path:
                self.fail(Error(404, "no such page"))
            else:
                return True
            return False

        def fail(self, error):
            usual = {"error": {"message": error.message, "code": error.code}}
            self.send(error.status, error.body or usual, error.headers)

        def send(self, status, content, headers=None):
            is_page = isinstance(content, bytes)
            data = content if is_page else json.dumps(content).encode()
            with suppress(ConnectionError):  # the client may have given up
                self.send_response(status)
                self.send_header("Content-Type", "text/html" if is_page else "application/json")
                self.send_header("Content-Length", str(len(data)))
                for name, value in ({"Retry-After-Ms": "1"} if headers is None else headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(data)

        def log_message(self, *args):
            pass

    with _Listener(("127.0.0.1", port), Handler) as listener:
        server = Server(f"http://127.0.0.1:{listener.server_port}/v1")
        thread = threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield server
        finally:
            listener.shutdown()
            thread.join()


def _completion(answer, body):
    read = answer.read or sum(len(message["content"]) // 3 for message in body["messages"])
    tokens = len((answer.content or "").split())
    message = {"role": "assistant", "content": answer.content, "reasoning": answer.reasoning}
    return {
        "id": "test",
        "object": "chat.completion",
        "created": 0,
        "model": body["model"],
        "choices": [{"index": 0, "message": message, "finish_reason": answer.finish_reason}],
        "usage": {"prompt_tokens": read, "completion_tokens": tokens, "total_tokens": read + tokens},
    }
