# Every run writes logs/version_N/metrics.csv. This brings Lightning in, and adds no other logger.
{}
