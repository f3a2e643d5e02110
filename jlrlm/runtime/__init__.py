"""Where a job runs: the device mesh, hosts, memory limits, forks and compilation."""
