"""A real Spark Connect server on loopback, behind a proxy that refuses to cache, as serverless compute does."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet
from pyspark.sql.connect.proto import AnalyzePlanRequest

from intentgc.spark.jars import DELTA_SETTINGS, jar_files
from tests.jobs.cluster import running, wait_until
from tests.support import BIN, QUICK_SPARK, conf_flags

_STREAMS_REQUESTS = ("AddArtifacts",)
_STREAMS_RESPONSES = ("ExecutePlan", "ReattachExecute")
_ANY_SIZE = [("grpc.max_receive_message_length", -1), ("grpc.max_send_message_length", -1)]


def _is_about_caching(request):
    """Looks only at the numbers of the outermost fields, since a plan may be deeper than Python parses."""
    caching = {AnalyzePlanRequest.PERSIST_FIELD_NUMBER, AnalyzePlanRequest.UNPERSIST_FIELD_NUMBER}
    return any(field.field_number in caching for field in UnknownFieldSet(Empty.FromString(request)))


class Proxy(grpc.GenericRpcHandler):
    """Passes on each call's bytes, but for those of `cache`, `persist` and `unpersist`."""

    def __init__(self, channel):
        self.channel, self.refused = channel, 0

    def service(self, call):
        name = call.method.rpartition("/")[2]

        def fail_alike(error, context):
            context.set_trailing_metadata(error.trailing_metadata())
            context.abort(error.code(), error.details())

        def stream(request, context):
            try:
                yield from self.channel.unary_stream(call.method)(request)
            except grpc.RpcError as error:
                fail_alike(error, context)

        def single(request, context):
            if name == "AnalyzePlan" and _is_about_caching(request):
                self.refused += 1
                context.abort(
                    grpc.StatusCode.INTERNAL, "[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported"
                )
            forward = self.channel.stream_unary if name in _STREAMS_REQUESTS else self.channel.unary_unary
            try:
                return forward(call.method)(request)
            except grpc.RpcError as error:
                return fail_alike(error, context)

        if name in _STREAMS_RESPONSES:
            return grpc.unary_stream_rpc_method_handler(stream)
        if name in _STREAMS_REQUESTS:
            return grpc.stream_unary_rpc_method_handler(single)
        return grpc.unary_unary_rpc_method_handler(single)


@contextmanager
def serverless(folder):
    """Gives the URL and the proxy. The server has Delta's jars, but not that of GraphFrames."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = QUICK_SPARK | {key.removeprefix("spark."): value for key, value in DELTA_SETTINGS.items()}
    settings |= {
        "connect.grpc.binding.address": "127.0.0.1",
        "connect.grpc.binding.port": port,
        "driver.host": "127.0.0.1",
        "driver.memory": "3g",
        "driver.extraClassPath": ":".join(str(jar) for jar in jar_files() if "graphframes" not in jar.name),
        "ui.enabled": "false",
        "databricks.delta.snapshotPartitions": 1,
        "checkpoint.dir": folder / "checkpoints",
    }
    program = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    command, log = (
        [BIN / "spark-submit", "--master", "local[2]", *conf_flags(settings), *program],
        folder / "server.log",
    )
    with running(command, log, PYSPARK_PYTHON=str(BIN / "python")) as process:
        wait_until(lambda: "Spark Connect server started" in log.read_text(), process, log)
        with grpc.insecure_channel(f"127.0.0.1:{port}", _ANY_SIZE) as channel:
            proxy = Proxy(channel)
            server = grpc.server(ThreadPoolExecutor(32), [proxy], options=_ANY_SIZE)
            url = f"sc://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
            server.start()
            try:
                yield url, proxy
            finally:
                server.stop(None)
