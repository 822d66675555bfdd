"""The measurements. Each is a generator of `Result`."""
