"""The paper's simulation study, and this project's additions to it."""
