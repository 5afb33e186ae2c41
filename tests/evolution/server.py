"""An OpenAI-compatible server on the loopback interface, for tests.

with serve(lambda body: "the reply's text") as server:
    OpenAIProposer(base_url=server.url).propose(...)
"""

import json
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

MODEL = "test-model"


@dataclass
class Answer:
    """A completion. Its tokens are counted as its words."""

    content: str | None
    finish_reason: str = "stop"


@dataclass
class Error:
    status: int
    message: str = "failed"


@dataclass
class Server:
    url: str
    requests: list = field(default_factory=list)  # the bodies of the chat requests, as they arrived


class _Listener(ThreadingHTTPServer):
    request_queue_size = 128  # the default of 5 stalls a batch


@contextmanager
def serve(reply, models=(MODEL,), key=None):
    """`reply` maps a request's body to text, None, an Answer, an Error, or bytes to send as a web page."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.admit("/v1/models"):
                self.send(200, {"object": "list", "data": [{"id": name, "object": "model"} for name in models]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not self.admit("/v1/chat/completions"):
                return
            server.requests.append(body)
            result = reply(body) if body["model"] in models else Error(404, f"no model {body['model']}")
            if isinstance(result, Error):
                self.fail(result)
            elif isinstance(result, bytes):
                self.send(200, result)
            else:
                self.send(200, _completion(result if isinstance(result, Answer) else Answer(result), body["model"]))

        def admit(self, path):
            if key is not None and self.headers["Authorization"] != f"Bearer {key}":
                self.fail(Error(401, f"bad key: {self.headers['Authorization']}"))
            elif self.path != path:
                self.fail(Error(404, "no such page"))
            else:
                return True
            return False

        def fail(self, error):
            self.send(error.status, {"error": {"message": error.message}})

        def send(self, status, content):
            is_page = isinstance(content, bytes)
            data = content if is_page else json.dumps(content).encode()
            with suppress(ConnectionError):  # the client may have given up
                self.send_response(status)
                self.send_header("Content-Type", "text/html" if is_page else "application/json")
                self.send_header("Content-Length", str(len(data)))
                self.send_header("Retry-After-Ms", "1")  # spares the tests the client's backoff
                self.end_headers()
                self.wfile.write(data)

        def log_message(self, *args):
            pass

    with _Listener(("127.0.0.1", 0), Handler) as listener:
        server = Server(f"http://127.0.0.1:{listener.server_port}/v1")
        thread = threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield server
        finally:
            listener.shutdown()
            thread.join()


def _completion(answer, model):
    tokens = len((answer.content or "").split())
    message = {"role": "assistant", "content": answer.content}
    return {
        "id": "test",
        "object": "chat.completion",
        "created": 0,
        "model": model,
        "choices": [{"index": 0, "message": message, "finish_reason": answer.finish_reason}],
        "usage": {"prompt_tokens": 0, "completion_tokens": tokens, "total_tokens": tokens},
    }
