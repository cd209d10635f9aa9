"""What every other package needs from Python and the system: errors, compilation, files and the clock."""

VERSION = "0.1.1"
#: The top-level packages that coldloop installs.
PACKAGES = (
    *("loop_base", "adc", "protocol", "engine_model", "loop_pages", "log_reader", "user_models"),
    *("run_results", "plant_server", "ecu_client", "loop_monitor", "coupling_analysis", "bench", "coldloop"),
    "pytest_coldloop",
)
