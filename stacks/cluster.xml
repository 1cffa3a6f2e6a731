<?xml version="1.0" encoding="UTF-8"?>
<appia>
  <template name="default">
    <session name="tcp" sharing="private">
      <protocol>tcp</protocol>
    </session>
    <session name="semantic" sharing="private">
      <protocol>semantic</protocol>
    </session>
    <session name="lpbcast" sharing="private">
      <protocol>lpbcast</protocol>
    </session>
    <session name="repair" sharing="private">
      <protocol>repair</protocol>
    </session>
    <session name="gossip" sharing="private">
      <protocol>gossip</protocol>
    </session>
    <session name="presence" sharing="private">
      <protocol>presence</protocol>
    </session>
    <session name="retain" sharing="private">
      <protocol>retain</protocol>
    </session>
    <session name="rpc" sharing="private">
      <protocol>rpc</protocol>
    </session>
  </template>
  <channel name="default" template="default" initialized="yes">
    <chsession name="gossip">
      <parameter name="push">tree</parameter>
    </chsession>
    <chsession name="tcp">
      <parameter name="window">256KiB</parameter>
      <parameter name="idle_timeout">30s</parameter>
    </chsession>
  </channel>
</appia>
