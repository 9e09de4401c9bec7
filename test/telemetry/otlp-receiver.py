"""An OTLP/gRPC receiver on OpenTelemetry's own generated stubs. Prints its port, then each export as a line of JSON."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2, metrics_service_pb2_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc


class Printer:
    def __init__(self, response):
        self.response = response

    def Export(self, request, context):
        print(json.dumps({**MessageToDict(request), "headers": dict(context.invocation_metadata())}), flush=True)
        return self.response()


server = grpc.server(ThreadPoolExecutor(max_workers=1))
metrics_service_pb2_grpc.add_MetricsServiceServicer_to_server(
    Printer(metrics_service_pb2.ExportMetricsServiceResponse), server
)
trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Printer(trace_service_pb2.ExportTraceServiceResponse), server)
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(port, flush=True)
sys.stdin.read()
server.stop(0)
