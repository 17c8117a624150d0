"""The service's limits. Each is a variable, such as KFENGINE_MAX_BATCH."""

from pydantic import PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict

from kfengine.limits import DEFAULT_LIMITS, Limits


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="KFENGINE_", frozen=True)

    max_body: PositiveInt = 8 * 2**20
    max_batch: PositiveInt = 10_000
    max_states: PositiveInt = DEFAULT_LIMITS.states
    max_sensors: PositiveInt = DEFAULT_LIMITS.sensors
    max_components: PositiveInt = DEFAULT_LIMITS.components
    max_expression_length: PositiveInt = DEFAULT_LIMITS.expression_length
    max_expression_depth: PositiveInt = DEFAULT_LIMITS.expression_depth
    max_work: PositiveInt = DEFAULT_LIMITS.work

    @property
    def limits(self) -> Limits:
        return Limits(**{name: getattr(self, f"max_{name}") for name in vars(DEFAULT_LIMITS)})
