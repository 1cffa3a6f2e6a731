<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="udp" sharing="private">
      <protocol>udp</protocol>
    </session>
    <session name="courier" sharing="private">
      <protocol>courier</protocol>
    </session>
    <session name="full-view" sharing="private">
      <protocol>full-view</protocol>
    </session>
    <session name="supernode" sharing="private">
      <protocol>supernode</protocol>
    </session>
    <session name="feed-repair" sharing="private">
      <protocol>feed-repair</protocol>
    </session>
    <session name="filtered-broadcast" sharing="private">
      <protocol>filtered-broadcast</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes"/>
</appia>
