<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="udp" sharing="private">
      <protocol>udp</protocol>
    </session>
    <session name="dsr" sharing="private">
      <protocol>dsr</protocol>
    </session>
    <session name="symmetric-overlay" sharing="private">
      <protocol>symmetric-overlay</protocol>
    </session>
    <session name="walk-pubsub" sharing="private">
      <protocol>walk-pubsub</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="walk-pubsub">
      <parameter name="spread">flood</parameter>
      <parameter name="length">18</parameter>
    </chsession>
    <chsession name="udp">
      <parameter name="overhear">true</parameter>
    </chsession>
  </channel>
</appia>
