"""Operations on OCPP chargers. All are POSTs, so that even a reading one needs the token."""

import time
import uuid

from fastapi import APIRouter, HTTPException
from pydantic import ValidationError

from controller.site.messages import as_time
from controller.site.messages.bridge import (
    ChargerAnswer,
    ChargerCommand,
    Operation,
    OperationArguments,
    wait_s,
)
from controller.web.backend import Backend

# A command that has not reached the charger by then never does. The wait for it is longer.
_VALID_S = 15.0
_STATUS = {"not_sent": 409, "timeout": 504}


def router(backend: Backend) -> APIRouter:
    routes = APIRouter()

    @routes.post("/chargers/{charger_id}/{operation}")
    def operate_charger(
        charger_id: str, operation: Operation, arguments: OperationArguments | None = None
    ) -> ChargerAnswer:
        """Ask the bridge to carry out an operation, once and at once.

        200 gives the charger's answer, which may be `rejected`. After 409 nothing was done, and
        after 504 it may have been.
        """
        try:
            command = ChargerCommand(
                id=uuid.uuid4().hex,
                valid_until=as_time(time.time() + _VALID_S),
                charger_id=charger_id,
                operation=operation,
                **dict(arguments or {}),
            )
        except ValidationError as error:
            raise HTTPException(
                422, error.errors()[0]["msg"].removeprefix("Value error, ")
            ) from None
        try:
            answer = backend.command(command, wait_s(operation))
        except TimeoutError:
            raise HTTPException(504, "the bridge did not answer, but it may have done it") from None
        if answer.status in _STATUS:
            raise HTTPException(_STATUS[answer.status], answer.detail)
        return answer

    return routes
