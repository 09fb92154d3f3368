"""The faults of real chargers that a virtual one can show. docs/rig.md describes each."""

from typing import Literal

Quirk = Literal[
    # Profiles that it refuses
    "watts_only",
    "whole_amperes",
    "relative_only",
    "absolute_only",
    "level_zero_only",
    "no_tx_profile",
    "silent_tx_profile",
    "one_period",
    "no_clear",
    "no_composite",
    # Profiles that it accepts, and then does not follow
    "watts_ignored",
    "ignores_limits",
    "wakes_unlimited",
    "forgets_profiles",
    "no_default_after_setpoint",
    # Meter and clock
    "kwh_as_wh",
    "power_in_kw",
    "session_register",
    "noisy_samples",
    "clock_behind",
    "local_stamps",
    "local_clock",
    # Transactions
    "stop_unknown_id",
    "repeats_transactions",
    "no_stop",
    # The connection
    "no_subprotocol",
    "bad_schema",
    "silent_reconnect",
    "no_pong",
    "binary_password",
]
