package message

import (
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

func (m *Message) addTarget(kind Kind, value rawjson.Value, what string, template bool) error {
	if m.namesSize += len(value); len(m.Targets) == MaxItems || m.namesSize > maxNamesSize {
		return errTooMany
	}
	name, err := text(value, what)
	if err == nil {
		m.Targets = append(m.Targets, Target{kind, name, template})
	}
	return err
}

func readCall(kind Kind) func(*Message) error {
	return func(m *Message) error {
		var params [2]rawjson.Value
		if err := pick(m.rawParams, alreadyChecked, params[:], "name", "arguments"); err != nil {
			return err
		}
		m.arguments = params[1]
		return m.addTarget(kind, params[0], "params.name", false)
	}
}

func readURI(m *Message) error {
	var uri [1]rawjson.Value
	if err := pick(m.rawParams, alreadyChecked, uri[:], "uri"); err != nil {
		return err
	}
	return m.addTarget(Resource, uri[0], "params.uri", false)
}

// readCompletion takes both the name and the URI if both are there, so that it
// does not matter which of them a server goes by.
func readCompletion(m *Message) error {
	var params [1]rawjson.Value
	var ref [3]rawjson.Value
	if err := pick(m.rawParams, alreadyChecked, params[:], "ref"); err != nil {
		return err
	}
	if err := pick(params[0], alreadyChecked, ref[:], "type", "name", "uri"); err != nil {
		return err
	}
	kind, name, uri := ref[0].String(), ref[1], ref[2]
	if !name.Absent() || kind == "ref/prompt" {
		if err := m.addTarget(Prompt, name, "params.ref.name", false); err != nil {
			return err
		}
	}
	if !uri.Absent() || kind != "ref/prompt" {
		return m.addTarget(Resource, uri, "params.ref.uri", true)
	}
	return nil
}

func readListen(m *Message) error {
	var params [1]rawjson.Value
	var wanted [4]rawjson.Value
	if err := pick(m.rawParams, alreadyChecked, params[:], "notifications"); err != nil {
		return err
	}
	if err := pick(params[0], alreadyChecked, wanted[:], "resourceSubscriptions", "taskIds", "resource_subscriptions", "task_ids"); err != nil {
		return err
	}
	if wanted[2] != nil || wanted[3] != nil {
		// A server whose models also take their fields' own names, as Python's can, would read these.
		return errors.New("a key of params.notifications is in snake case")
	}
	uris, tasks := wanted[0], wanted[1]
	if !tasks.Absent() {
		m.NamesTask = rawjson.Array(tasks, alreadyChecked, func(rawjson.Member) error { return errors.ErrUnsupported }) != nil
	}
	if uris.Absent() {
		return nil
	}
	return rawjson.Array(uris, alreadyChecked, func(uri rawjson.Member) error {
		return m.addTarget(Resource, uri.Value, "a resource subscription", false)
	})
}

func readTask(m *Message) error {
	var id [1]rawjson.Value
	err := pick(m.rawParams, alreadyChecked, id[:], "taskId")
	m.taskID, _ = id[0].Text()
	m.NamesTask = true
	return err
}
