"""Each worker opens its own channel, after the fork."""


def post_worker_init(worker):
    import app

    app.start()


def worker_exit(server, worker):
    import app

    app.stop()
