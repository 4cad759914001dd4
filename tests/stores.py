"""Stand-ins for remote file systems: S3 on loopback, and one that renames as HDFS does."""

import contextlib
import logging
import threading
from pathlib import Path

from moto.moto_server.werkzeug_app import create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response


class Bucket(contextlib.ExitStack):
    """moto's S3. It denies each request for which `denies(request)` is true."""

    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._app, self.denies = create_backend_app("s3"), lambda request: False
        server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        self.callback(server.shutdown)
        self._options = f"endpoint_override=127.0.0.1:{server.port}&scheme=http&region=us-east-1"
        self.system, _ = fs.FileSystem.from_uri(self.uri("") + "&allow_bucket_creation=true")
        self.system.create_dir("bucket")
        self.callback(lambda: self.objects.clear())  # moto keeps them for the whole process
        return self

    def uri(self, key):
        return f"s3://name:secret@bucket/{key}?{self._options}"

    @property
    def objects(self):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"].buckets["bucket"].keys

    def _answer(self, environ, start_response):
        denial = Response("<Error><Code>AccessDenied</Code></Error>", 403)
        denied = self.denies(Request(environ, populate_request=False))
        return (denial if denied else self._app)(environ, start_response)


class Renaming:
    """A `FileSystem` over the disk, whose move needs the target's folder, or does not exist."""

    type_name = "hdfs"

    def __init__(self, moves):
        self._disk, self._moves = fs.LocalFileSystem(), moves

    def __getattr__(self, name):
        return getattr(self._disk, name)

    def move(self, source, target):
        if not self._moves:
            raise OSError("Move is not supported")
        Path(source).replace(target)
