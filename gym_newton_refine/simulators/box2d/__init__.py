"""Box2D as a simulator. Its worlds cannot be copied, so each is built again from its parts."""
