"""Shorthands for a bridge that runs `lab.yaml`."""

from .bridge import Bridge


def report(bridge: Bridge, device: str, *temperatures: object) -> None:
    """Post each to the webhook. It is durable on return, and so is any event that it caused."""
    for value in temperatures:
        reply = bridge.rest.post(f"/ingest/lab/{device}", {"t": value})
        assert reply.ok, reply.text


def counts(bridge: Bridge, device: str) -> list[int]:
    """The stored values of the field `Count`, oldest first."""
    return [sample["value"] for sample in bridge.rest.history(device, field="Count")]
