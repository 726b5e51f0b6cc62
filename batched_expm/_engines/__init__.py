"""The engines. Each runs any operation, or says why it cannot."""
