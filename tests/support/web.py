"""Asks the coordinator's web server, without a browser."""

import http.client
import json
import ssl
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

from support.cluster import PATIENCE

# The coordinator's flags.
WEB = ("--web", "127.0.0.1:0")


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


class Site:
    """`authority` is the ca.crt of a coordinator with TLS."""

    def __init__(self, url, authority=None, token=None):
        self.address = urlsplit(url).netloc
        self._tls = ssl.create_default_context(cafile=authority) if authority else None
        self._token = token

    def ask(self, method, path, body=None, headers=None):
        if self._tls:
            connection = http.client.HTTPSConnection(self.address, timeout=PATIENCE, context=self._tls)
        else:
            connection = http.client.HTTPConnection(self.address, timeout=PATIENCE)
        with closing(connection):
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def call(self, method, request=None, **headers):
        """`method` is such as "JobService/ListJobs"."""
        usual = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {self._token}"} if self._token else {}
        )
        return self.ask("POST", f"/api/sla2.v1.{method}", json.dumps(request or {}), usual | headers)

    def queue(self, **page):
        answer = self.call("JobService/ListJobs", {"page": {"size": 50} | page})
        assert answer.status == 200, answer.body
        return answer.json()
