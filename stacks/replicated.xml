<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
    <session name="group" sharing="private">
      <protocol>group</protocol>
    </session>
    <session name="loopback" sharing="private">
      <protocol>loopback</protocol>
    </session>
    <session name="total" sharing="private">
      <protocol>total</protocol>
    </session>
    <session name="uniform" sharing="private">
      <protocol>uniform</protocol>
    </session>
    <session name="primary" sharing="private">
      <protocol>primary</protocol>
    </session>
    <session name="state-transfer" sharing="private">
      <protocol>state-transfer</protocol>
    </session>
    <session name="rpc" sharing="private">
      <protocol>rpc</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="tcp">
      <parameter name="timeout">8s</parameter>
      <parameter name="patience">4s</parameter>
    </chsession>
  </channel>
</appia>
