"""Plays the other party with boto3, against the emulator on a loopback port.

    peer.py PORT QUEUE OUTPUT send INPUT          sends the messages in INPUT
    peer.py PORT QUEUE OUTPUT publish INPUT       publishes them to a new SNS topic that feeds QUEUE
    peer.py PORT QUEUE OUTPUT publish-raw INPUT   the same, with raw message delivery
    peer.py PORT QUEUE OUTPUT receive COUNT       receives and deletes that many

INPUT and OUTPUT are JSON lists of `Message`. OUTPUT has the ids that SQS or SNS gave.
"""

from __future__ import annotations

import json
import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import boto3

if TYPE_CHECKING:
    from mypy_boto3_sqs.type_defs import (
        MessageAttributeValueOutputTypeDef,
        MessageAttributeValueTypeDef,
    )


class Message(TypedDict):
    """Each attribute is its data type and the bytes of its value."""

    id: str
    body: str
    attributes: dict[str, tuple[str, list[int]]]


def to_aws(message: Message) -> dict[str, MessageAttributeValueTypeDef]:
    """The attributes, in the form that SQS and SNS share."""
    return {
        name: {"DataType": data_type, "BinaryValue": bytes(value)}
        if data_type.startswith("Binary")
        else {"DataType": data_type, "StringValue": bytes(value).decode()}
        for name, (data_type, value) in message["attributes"].items()
    }


def from_aws(attribute: MessageAttributeValueOutputTypeDef) -> tuple[str, list[int]]:
    value = attribute.get("BinaryValue") or attribute["StringValue"].encode()
    return attribute["DataType"], list(value)


class Peer:
    def __init__(self, port: int, queue: str) -> None:
        session = boto3.Session("test", "test", region_name="us-east-1")
        endpoint = f"http://127.0.0.1:{port}"
        self.sqs = session.client("sqs", endpoint_url=endpoint)
        self.sns = session.client("sns", endpoint_url=endpoint)
        self.url = self.sqs.get_queue_url(QueueName=queue)["QueueUrl"]

    def send(self, messages: list[Message]) -> list[Message]:
        for message in messages:
            message["id"] = self.sqs.send_message(
                QueueUrl=self.url,
                MessageBody=message["body"],
                MessageAttributes=to_aws(message),
            )["MessageId"]
        return messages

    def publish(self, messages: list[Message], *, raw: bool) -> list[Message]:
        topic = self.sns.create_topic(Name=uuid.uuid4().hex)["TopicArn"]
        queue = self.sqs.get_queue_attributes(QueueUrl=self.url, AttributeNames=["QueueArn"])
        self.sns.subscribe(
            TopicArn=topic,
            Protocol="sqs",
            Endpoint=queue["Attributes"]["QueueArn"],
            Attributes={"RawMessageDelivery": json.dumps(raw)},
        )
        for message in messages:
            message["id"] = self.sns.publish(
                TopicArn=topic,
                Message=message["body"],
                MessageAttributes=to_aws(message),
            )["MessageId"]
        return messages

    def receive(self, count: int) -> list[Message]:
        messages: list[Message] = []
        while len(messages) < count:
            answer = self.sqs.receive_message(
                QueueUrl=self.url, MessageAttributeNames=["All"], WaitTimeSeconds=1
            )
            for found in answer.get("Messages", []):
                attributes = {
                    name: from_aws(attribute)
                    for name, attribute in found.get("MessageAttributes", {}).items()
                }
                messages.append(
                    Message(id=found["MessageId"], body=found["Body"], attributes=attributes)
                )
                self.sqs.delete_message(QueueUrl=self.url, ReceiptHandle=found["ReceiptHandle"])
        return messages


def read(path: str) -> list[Message]:
    messages: list[Message] = json.loads(Path(path).read_bytes())
    return messages


def main() -> None:
    match sys.argv[1:]:
        case [port, queue, output, "send", source]:
            messages = Peer(int(port), queue).send(read(source))
        case [port, queue, output, "publish" | "publish-raw" as command, source]:
            messages = Peer(int(port), queue).publish(read(source), raw=command == "publish-raw")
        case [port, queue, output, "receive", count]:
            messages = Peer(int(port), queue).receive(int(count))
        case _:
            sys.exit(__doc__)
    Path(output).write_text(json.dumps(messages))


if __name__ == "__main__":
    main()
