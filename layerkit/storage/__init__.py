"""`ctx.store`, on top of a runtime's `Disk`: keys, tables, and when writes are synced."""
