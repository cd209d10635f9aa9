"""What every other package needs: errors, compilation, text decoding and facts about the host."""

VERSION = "0.1.0"
#: The top-level packages that coldloop installs.
PACKAGES = (
    *("loop_base", "adc", "protocol", "loop_clock", "engine_model", "loop_pages", "log_reader", "user_models"),
    *("plant_server", "ecu_client", "loop_monitor", "coupling_analysis", "bench", "coldloop"),
)
