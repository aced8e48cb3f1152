"""An S3 service on loopback: moto, behind a layer that can go wrong on request."""

import io
import logging
import sys
import threading

from moto.server import create_backend_app
from werkzeug.serving import make_server

SECRET = "made-up-secret-key"


def settings(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


def refusal(status, code):
    """A WSGI application that answers with an error of S3."""

    def answer(environ, start):
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        start(f"{status} {code}", [("Content-Length", str(len(body)))])
        return [body]

    return answer


class Server:
    def __init__(self, host="127.0.0.1", port=0, certificate=None):
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self._moto = create_backend_app("s3")  # moto's dispatcher would search at every request
        self._lock = threading.Lock()
        self.fault = None  # given a request, it returns the application that answers, or None
        tls = certificate and (certificate, certificate)
        self._server = make_server(host, port, self._answer, threaded=True, ssl_context=tls)
        self.endpoint = f"http{'s' * bool(tls)}://{host}:{self._server.port}"
        self.serve, self.stop = self._server.serve_forever, self._server.shutdown

    def moto(self, environ, start):
        """One request at a time, since moto tests a condition and writes in two steps."""
        if length := int(environ.get("CONTENT_LENGTH") or 0):
            body = environ["wsgi.input"].read(length)
            if len(body) < length:
                return refusal(400, "IncompleteBody")(environ | {"CONTENT_LENGTH": "0"}, start)
            environ["wsgi.input"] = io.BytesIO(body)
        with self._lock:
            return list(self._moto(environ, start))

    def _answer(self, environ, start):
        return ((self.fault and self.fault(environ)) or self.moto)(environ, start)


if __name__ == "__main__":
    server = Server(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
    print(server.endpoint, flush=True)
    server.serve()
