"""`walk-pubsub`: publish/subscribe by random walks over an overlay.

layer        publishes and delivers, and hands the rest to the parts below
advertiser   gets this node's subscription held by other members
table        the subscriptions that this node holds for others
walker       takes a publication's walk one step further, and routes copies to subscribers
stream       a steady publisher's searches for its subscribers, and its history
bundler      sends a stream's publications, in bundles when they come fast
reporter     tells steady publishers of the subscriptions that this node holds
members      the overlay's views, as this layer was told them
model        the probability of delivery, from which the length of a walk is chosen
wire         the messages
"""
